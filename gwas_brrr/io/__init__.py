"""Readers and writers of genotypes, phenotypes, regions, kinship and summary statistics."""
