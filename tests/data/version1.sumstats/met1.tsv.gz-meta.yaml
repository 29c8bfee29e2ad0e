trait_description: ["met1"]
genome_assembly: "NR"
coordinate_system: "1-based"
genotyping_technology: ["NR"]
samples: [{"sample_size": 40, "sample_ancestry_category": ["NR"]}]
data_file_name: "met1.tsv.gz"
file_type: "GWAS-SSF v1.0"
data_file_md5sum: "3151bf1dd7ec8059b50b909d46b6a748"
analysis_software: "gwas-brrr 0.2.0"
adjusted_covariates: ["age", "sex", "batch"]
is_harmonised: false
is_sorted: true
author_notes: "Effects are on the rank-normalised trait. Alleles with fewer than 5 carriers are left out."
date_metadata_last_modified: 2026-12-25
