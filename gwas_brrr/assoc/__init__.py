"""Association tests, the scan and the permutation experiment."""
