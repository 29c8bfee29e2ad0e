"""The multi-trait tests of single variants, many at a time and on the log scale."""
