"""The Bayesian model and its sampler: arrays only, no files."""
