"""Readers of PLINK, BGEN and VCF genotypes."""
