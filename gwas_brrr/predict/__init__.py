"""Estimators, cross-validation and the methods they are compared with."""
