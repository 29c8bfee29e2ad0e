"""A rare gene's statistics and permutations, from lists of its carriers."""
