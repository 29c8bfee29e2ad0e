"""A scan's results: its rows and table, the files that hold them, and what they say."""
