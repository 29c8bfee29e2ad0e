"""The guard, which corrects small p-values for rare alleles and outlying traits."""
