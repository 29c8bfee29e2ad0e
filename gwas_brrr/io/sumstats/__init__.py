"""Readers of GWAS summary statistics and LD matrices."""
