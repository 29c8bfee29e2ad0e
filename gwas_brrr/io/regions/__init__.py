"""Readers of gene lists, variant sets and annotations."""
