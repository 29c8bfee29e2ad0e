trait_description: ["met15"]
genome_assembly: "NR"
coordinate_system: "1-based"
genotyping_technology: ["NR"]
samples: [{"sample_size": 489, "sample_ancestry_category": ["NR"]}]
data_file_name: "met15.tsv.gz"
file_type: "GWAS-SSF v1.0"
data_file_md5sum: "3083dbd78c62d18901e1f0efecc9453d"
analysis_software: "gwas-brrr 0.3.0"
adjusted_covariates: ["age", "sex", "batch"]
is_harmonised: false
is_sorted: true
author_notes: "Effects are on the rank-normalised trait. Alleles with fewer than 5 carriers are left out."
date_metadata_last_modified: 2027-01-01
