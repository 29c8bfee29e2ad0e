"""Readers of delimited tables, workbooks and DataFrames."""
