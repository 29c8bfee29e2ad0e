"""Choosing, matching, filtering and grouping variants."""
