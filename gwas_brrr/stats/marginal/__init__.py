"""Regress each trait on every SNP of a genome, with missing calls and missing cells."""
