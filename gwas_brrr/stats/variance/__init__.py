"""Find and equalise groups of samples that differ in the variance of traits and genotypes."""
