"""The values of the replication's ``status`` column."""

OK = "ok"
STAND_IN = "stand_in"
ABSENT = "untestable_absent"
FILTERED = "untestable_filtered"
STRAND = "untestable_strand"
COLLINEAR = "untestable_collinear"
NO_TRAITS = "untestable_no_traits"
NEEDS_RARE = "untestable_needs_rare"
NO_MASK = "untestable_no_mask"

REASONS = {
    ABSENT: "neither the lead nor a SNP that could stand in is here, with its alleles and results",
    FILTERED: "what is here fails a filter such as --maf, --geno or --chr, or has too few carriers",
    STRAND: "the lead is an A/T or C/G pair whose strand is in doubt",
    COLLINEAR: "the covariates or another signal's SNP explain the genotypes here",
    NO_TRAITS: "no trait has an effect in both cohorts",
    NEEDS_RARE: "a gene's burden needs individuals' genotypes and --rare",
    NO_MASK: "the mask is unknown here; give the discovery's --annotations, --masks and --max-maf",
}
