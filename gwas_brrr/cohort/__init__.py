"""Match samples across genotypes, traits and covariates, and prepare the traits for testing."""
