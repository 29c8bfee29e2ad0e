"""``power``: the paper's permutation experiment."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from gwas_brrr import defaults
from gwas_brrr.api.choices import Engine, Noise, Sampled, Transform
from gwas_brrr.checks import suggests_keywords
from gwas_brrr.io.chromosomes import ChromosomeMap
from gwas_brrr.io.genotypes.files import as_genotypes
from gwas_brrr.io.kinship.dense import KinshipSource
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.io.text import FilePath
from gwas_brrr.options.data import IdList, Names, SampleList, pick, plain_values
from gwas_brrr.options.power import power_request
from gwas_brrr.power_experiment.run import run_power
from gwas_brrr.running.execution import Execution


@suggests_keywords
def power(
    genotypes: Any,
    pheno: TableSource,
    regions: FilePath | pd.DataFrame | None = None,
    *,
    methods: Names = None,
    permutations: int = defaults.POWER_PERMUTATIONS,
    sample_sizes: Names | Sequence[int] | int = None,
    repeats: int = 1,
    covar: TableSource | None = None,
    pheno_name: Names = None,
    covar_name: Names = None,
    covar_categorical: Names = None,
    id_name: Names = None,
    missing_code: Names = None,
    below_limit: Names = None,
    chr_map: ChromosomeMap | None = None,
    keep_minus_nine: bool = False,
    transform: Transform = "rint",
    keep: SampleList | None = None,
    remove: SampleList | None = None,
    extract: IdList | None = None,
    exclude: IdList | None = None,
    chr: Names | int = None,
    maf: float = defaults.MAF,
    geno: float = defaults.GENO,
    max_trait_missing: float = defaults.MAX_TRAIT_MISSING,
    regions_format: str | None = None,
    flank_kb: float = 0.0,
    gene: Names = None,
    tile_kb: float | None = None,
    kinship: KinshipSource | None = None,
    ignore_shared_environment: bool = False,
    pcs: int = 0,
    engine: Engine = "mcmc",
    noise: Noise | None = None,
    rank: int | Sampled = defaults.RANK,
    snr: float | Sampled | None = None,
    shrinkage: Sequence[float] = defaults.SHRINKAGE,
    hidden_rank: int | Sampled = "sample",
    hidden_variance: float = defaults.HIDDEN_VARIANCE,
    hidden_shrinkage: Sequence[float] = defaults.SHRINKAGE,
    chains: int = defaults.POWER_CHAINS,
    iterations: int = defaults.ITERATIONS,
    burn_in: int | None = None,
    thin: int = defaults.THIN,
    seed: int = defaults.SEED,
    threads: int | None = None,
    scheduler: str | None = None,
    sample: FilePath | Sequence[FilePath] | None = None,
    min_info: float | None = None,
    ignore_unequal_variance: bool = False,
) -> pd.DataFrame:
    """Compare each method's score with its scores on permuted traits, as ``gwas-brrr power`` does.

    Every region is run, so choose a few with ``gene``, or pass the head of a scan as ``regions``.

    Args:
        methods: any of the noise models, lm, cca, multi_snp, one_snp and omnibus; by default
            latent, independent, lm and cca.
        permutations: the number of permuted data sets. Use the ``fast`` engine for thousands.
        sample_sizes: draw subsamples of these sizes; all samples by default.
        repeats: draw each subsample this many times.
        engine: ``mcmc`` runs full chains on each data set, as the paper does; ``fast`` takes the
            latent model's closed form, and runs one chain for the other models.
        noise: without ``methods``, compare this noise model with lm and cca.
        snr: by default 1/30 with latent noise, and unscaled allele counts without.
        genotypes, pheno, regions, covar, pheno_name, covar_name, covar_categorical, missing_code,
            keep_minus_nine, transform, keep, remove, extract, exclude, chr, maf, geno,
            max_trait_missing, regions_format, flank_kb, gene, tile_kb, kinship, pcs, rank,
            shrinkage, hidden_rank, hidden_variance, hidden_shrinkage, chains, iterations, burn_in,
            thin, seed, threads, scheduler, sample, id_name, below_limit, chr_map,
            ignore_shared_environment, ignore_unequal_variance, min_info: as in ``scan``.

    Returns:
        The rows and columns of the ``.power.tsv`` file.

    Raises:
        InputError: for bad input, with its cause and cure.
    """
    given = plain_values(locals())
    request = power_request(given)
    return run_power(
        as_genotypes(genotypes, sample), pheno, request, pick(Execution, given), regions
    ).table
