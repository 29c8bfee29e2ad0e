"""Kinship, the mixed model, and what relatives share beyond their genes."""
