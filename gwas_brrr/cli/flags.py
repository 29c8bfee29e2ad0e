"""The options that commands share."""

from pathlib import Path
from typing import Any

import click

from gwas_brrr import defaults
from gwas_brrr.cli.command import Flag, NumberOrWord

FILE: dict[str, Any] = {"metavar": "FILE", "type": click.Path()}
NAMES: dict[str, Any] = {"metavar": "NAME[,NAME]", "multiple": True}
COUNT: dict[str, Any] = {"metavar": "N", "type": int}
_SHARE: dict[str, Any] = {"metavar": "SHARE", "type": float}
_PREFIXES: dict[str, Any] = {"metavar": "PREFIX", "multiple": True}
_PATTERNS: dict[str, Any] = {**FILE, "multiple": True}
_TEXTS: dict[str, Any] = {"metavar": "TEXT[,TEXT]", "multiple": True}
_FILES: dict[str, Any] = {"metavar": "FILE", "type": click.Path(path_type=Path), "multiple": True}
_SHAPES: dict[str, Any] = {"metavar": "A1,A2", "shown": "10,4"}
_RARE = "Rare variants"


def _two_numbers(ctx: click.Context, param: click.Parameter, value: str | None) -> Any:
    if value is None:
        return None
    try:
        first, later = map(float, value.split(","))
    except ValueError:
        raise click.BadParameter("Give two numbers, such as 10,4.") from None
    return first, later


# fmt: off
def data(transform: str, needs_pheno: bool = True) -> list[Flag]:
    """List the flags for inputs and filters. ``transform`` is the command's default."""
    return [
        Flag("Data", "--bfile", "PLINK 1 genotypes. Repeat it, or write 'chr{1..22}', for one file "
             "set per chromosome.", **_PREFIXES),
        Flag("Data", "--pfile", "PLINK 2 genotypes or dosages, in the same way.", **_PREFIXES),
        Flag("Data", "--bgen", "BGEN dosages, in the same way.", **_PATTERNS),
        Flag("Data", "--sample", "The Oxford .sample file of --bgen.",
             shown="the one beside it, or the IDs inside it", **_PATTERNS),
        Flag("Data", "--vcf", "VCF or BCF files: dosages where present, else calls.", **_PATTERNS),
        Flag("Data", "--pheno", "Traits: a table with a row per sample.", required=needs_pheno,
             **FILE),
        Flag("Data", "--pheno-name", "Traits to use.", shown="all", **NAMES),
        Flag("Data", "--covar", "Covariates; text columns are categories.", **FILE),
        Flag("Data", "--covar-name", "Covariates to use.", shown="all", **NAMES),
        Flag("Data", "--covar-categorical", "Covariates whose numbers are category codes.",
             **NAMES),
        Flag("Data", "--id-name", "The column of sample IDs, in each table that has it.",
             shown="by the header", **NAMES),
        Flag("Data", "--missing-code", "More spellings of a missing value, such as -999.",
             **_TEXTS),
        Flag("Data", "--below-limit", "Cells too low to measure, such as '<LOD', which then rank "
             "lowest. '<' stands for all that start so.", **_TEXTS),
        Flag("Data", "--chr-map", "What chromosome labels mean, in every file: pairs such as 30=X, "
             "or a file of two columns. 23=23 keeps 23 to 26 as autosomes.",
             metavar="FILE|OLD=NEW", type=click.Path(), multiple=True),
        Flag("Data", "--keep-minus-nine", "Read -9 as a number, not as missing.", is_flag=True),
        Flag("Data", "--transform", "rint rank-normalises each trait.", shown=transform,
             type=click.Choice(defaults.TRANSFORMS)),
        Flag("Filters", "--keep", "Use only the samples in these lists.", **_FILES),
        Flag("Filters", "--remove", "Leave out the samples in these lists.", **_FILES),
        Flag("Filters", "--extract", "Use only the variants with these IDs.", **FILE),
        Flag("Filters", "--exclude", "Leave out the variants with these IDs.", **FILE),
        Flag("Filters", "--chr", "Use only these chromosomes, such as 1-5,X.", metavar="LIST",
             multiple=True),
        Flag("Filters", "--maf", "Lowest minor allele frequency.", shown=defaults.MAF, **_SHARE),
        Flag("Filters", "--geno", "Highest share of missing calls.", shown=defaults.GENO, **_SHARE),
        Flag("Filters", "--min-info", "Lowest imputation quality, of dosages or in summary files.",
             metavar="R2", type=float, shown="off"),
        Flag("Filters", "--max-trait-missing", "Drop traits that more samples than this lack. "
             "With --method mixture the default is 0.95.",
             shown=defaults.MAX_TRAIT_MISSING, **_SHARE),
    ]


def regions() -> list[Flag]:
    return [
        Flag("Regions", "--regions", "Genes or other regions: PLINK ranges, BED, GTF, GFF3, "
             "refFlat, or the files of MAGMA, regenie or SAIGE.", **FILE),
        Flag("Regions", "--regions-format", f"One of {', '.join(defaults.REGION_FORMATS)}.",
             metavar="FORMAT", type=click.Choice(defaults.REGION_FORMATS), shown="by extension"),
        Flag("Regions", "--flank-kb", "Widen each region by this much on both sides.",
             metavar="KB", type=float, shown=0),
        Flag("Regions", "--gene", "Use only the regions with these names.", **NAMES),
        Flag("Regions", "--tile-kb", "Use windows of this width instead of --regions.",
             metavar="KB", type=float),
    ]


def relatedness() -> list[Flag]:
    return [
        Flag("Relatives and ancestry", "--kinship", "Adjust for relatives. auto measures kinship "
             "on the other chromosomes; FILE is a dense or sparse "
             "matrix from GCTA, PLINK, KING, SAIGE or GEMMA.", metavar="auto|FILE",
             type=click.Path()),
        Flag("Relatives and ancestry", "--ignore-shared-environment", "With --kinship: only warn "
             "if relatives are more alike than their genes explain. P-values are then those of a "
             "plain mixed model, and can be too small.", is_flag=True),
        Flag("Relatives and ancestry", "--ignore-unequal-variance", "Only warn where groups differ "
             "in variance, as with ancestries, or sex on X. P-values can then be too small.",
             is_flag=True),
        Flag("Relatives and ancestry", "--pcs", "Add this many genotype principal components to "
             "the covariates.", shown=0, **COUNT),
    ]


def noise() -> Flag:
    return Flag("Model", "--noise", f"The noise model: {', '.join(defaults.NOISE_MODELS)}.",
                metavar="MODEL", type=click.Choice(defaults.NOISE_MODELS), shown="latent")


def engine(default: str) -> Flag:
    return Flag("Model", "--engine", "fast takes PTVE from its closed form; mcmc runs full chains "
                "on each region.", type=click.Choice(["fast", "mcmc"]), shown=default)


def model(can_tune: bool, chains: int = defaults.CHAINS) -> list[Flag]:
    cv, tuning = ("|cv", " cv cross-validates it.") if can_tune else ("", "")
    return [
        Flag("Model", "--rank", f"Latent factors; sample adapts their number in burn-in.{tuning}",
             metavar=f"S|sample{cv}", type=NumberOrWord(True, "sample", "cv"),
             shown="cv" if can_tune else defaults.RANK),
        Flag("Model", "--snr", f"Prior ratio of signal to latent noise.{tuning} sample gives it a "
             "Gamma(0.001, 0.001) prior, which the paper found worse than cross-validation.",
             metavar=f"BETA|sample{cv}", type=NumberOrWord(False, "sample", "cv"),
             shown="cv" if can_tune else "1/30"),
        Flag("Model", "--shrinkage", "Shapes of the prior that shrinks later factors.",
             callback=_two_numbers, **_SHAPES),
        Flag("Model", "--hidden-rank", "Factors of independent noise.", metavar="S|sample",
             type=NumberOrWord(True, "sample"), shown="sample"),
        Flag("Model", "--hidden-variance", "Their variance.", metavar="V", type=float, shown=1),
        Flag("Model", "--hidden-shrinkage", "Their shrinkage.", callback=_two_numbers, **_SHAPES),
        Flag("Sampler", "--chains", "Markov chains.", shown=chains, **COUNT),
        Flag("Sampler", "--iterations", "Of each chain, burn-in included."
             + (" The mixture's default is 100 to 300." if can_tune else ""),
             shown=defaults.ITERATIONS, **COUNT),
        Flag("Sampler", "--burn-in", "Iterations to discard.", shown="half", **COUNT),
        Flag("Sampler", "--thin", "Spacing of the draws behind coefficients and loadings.",
             shown=defaults.THIN, **COUNT),
    ]


def method() -> Flag:
    return Flag("Prediction", "--method", f"One of {', '.join(defaults.FIT_METHODS)}. Use auto: "
                "it blends the genome-wide mixture with the others, where they fit in memory.",
                metavar="METHOD", type=click.Choice(defaults.FIT_METHODS), shown="latent")


def folds() -> list[Flag]:
    return [
        Flag("Prediction", "--folds", "Cross-validation folds.", shown=defaults.FOLDS, **COUNT),
        Flag("Prediction", "--folds-by-family", "Keep samples with one FID in one fold.",
             is_flag=True),
    ]


def output() -> list[Flag]:
    return [
        Flag("Running", "--out", "Prefix of the output files.", metavar="PREFIX",
             default="gwas-brrr"),
        Flag("Running", "--quiet", "Print only errors; the log keeps everything.", is_flag=True),
    ]


def seed() -> Flag:
    return Flag("Running", "--seed", "Seed of all random numbers.", default=defaults.SEED,
                metavar="N", type=click.IntRange(min=0))


def threads() -> Flag:
    return Flag("Running", "--threads", "Cores to use; results do not depend on them.",
                shown="the cores allowed", metavar="N", type=click.IntRange(min=1))


def report() -> list[Flag]:
    return [
        Flag("Running", "--no-report", "Write no HTML page.", is_flag=True),
        Flag("Running", "--figures", "Also save the page's figures in PREFIX.figures/.",
             type=click.Choice(["png", "pdf"])),
    ]


def resume() -> Flag:
    return Flag("Running", "--resume", "Go on with an interrupted run of the same command.",
                is_flag=True)


def long_run() -> list[Flag]:
    return [
        resume(),
        Flag("Running", "--scheduler", "Run on the Dask cluster with this scheduler.",
             metavar="ADDRESS"),
    ]


def rare_variants() -> list[Flag]:
    return [
        Flag(_RARE, "--rare", "Test the variants with a frequency up to 0.01: weighted, the "
             "rarest pooled, and with a burden test.", is_flag=True),
        Flag(_RARE, "--max-maf", "Highest minor allele frequency; --rare takes several. This, "
             "--rare and --mac each make the default --maf 0.",
             metavar="SHARE[,SHARE]", multiple=True, shown=f"{defaults.RARE_MAF} with --rare"),
        Flag(_RARE, "--mac", "Fewest copies of the minor allele.", **COUNT),
        Flag(_RARE, "--pool-mac", "Pool the variants with at most this many copies.",
             shown=defaults.POOL_MAC, **COUNT),
        Flag(_RARE, "--weights", "Two Beta shapes for the frequency, flat, or a file of "
             "variants and weights.", metavar="A,B|flat|FILE", type=click.Path(),
             shown="1,25 with --rare"),
        Flag(_RARE, "--annotations", "Each variant's gene and category: regenie's annotation "
             "file, SAIGE's group file or VEP's table.", **FILE),
        Flag(_RARE, "--masks", "regenie's mask file: a name and its categories on each line.",
             shown="each category, and all", **FILE),
    ]
# fmt: on
