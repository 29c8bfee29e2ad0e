"""Kinship, the linear mixed model, and corrections for relatives' shared environment."""
