"""Meta-analysis: combine several cohorts' summary statistics, trait by trait."""
