"""The genome-wide mixture model: its genotypes, its prior and its Gibbs sampler."""
