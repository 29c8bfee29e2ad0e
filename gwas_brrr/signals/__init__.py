"""Conditional analysis: group significant regions into independent signals."""
