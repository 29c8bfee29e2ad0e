"""From GWAS results to matched z-scores and their null distribution."""
