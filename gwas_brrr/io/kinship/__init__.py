"""Readers of relationship matrices."""
