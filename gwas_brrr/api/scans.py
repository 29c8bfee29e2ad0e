"""``scan``, ``scan_signals`` and ``scan_summary``."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from gwas_brrr import defaults
from gwas_brrr.api.choices import Engine, Noise, Sampled, Transform
from gwas_brrr.api.findings import Findings, findings, scan_table
from gwas_brrr.checks import suggests_keywords, takes_arguments_of
from gwas_brrr.io.chromosomes import ChromosomeMap
from gwas_brrr.io.kinship.dense import KinshipSource
from gwas_brrr.io.sumstats.cohorts import CohortSummaries
from gwas_brrr.io.tables.matrices import MatrixSource
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.io.text import FilePath
from gwas_brrr.options.data import IdList, Names, SampleList
from gwas_brrr.options.rare import Frequencies, Masks, Weights
from gwas_brrr.options.scan import ColumnRoles, Replicated


@suggests_keywords
def scan(
    genotypes: Any,
    pheno: TableSource | None = None,
    regions: FilePath | pd.DataFrame | None = None,
    *,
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
    maf: float | None = None,
    geno: float = defaults.GENO,
    max_trait_missing: float = defaults.MAX_TRAIT_MISSING,
    regions_format: str | None = None,
    flank_kb: float = 0.0,
    gene: Names = None,
    tile_kb: float | None = None,
    kinship: KinshipSource | None = None,
    ignore_shared_environment: bool = False,
    pcs: int = 0,
    permutations: int = defaults.SCAN_PERMUTATIONS,
    permute_below: float = defaults.PERMUTE_BELOW,
    engine: Engine = "fast",
    noise: Noise = "latent",
    rank: int | Sampled = defaults.RANK,
    snr: float | Sampled = defaults.SNR,
    shrinkage: Sequence[float] = defaults.SHRINKAGE,
    hidden_rank: int | Sampled = "sample",
    hidden_variance: float = defaults.HIDDEN_VARIANCE,
    hidden_shrinkage: Sequence[float] = defaults.SHRINKAGE,
    chains: int = defaults.CHAINS,
    iterations: int = defaults.ITERATIONS,
    burn_in: int | None = None,
    thin: int = defaults.THIN,
    seed: int = defaults.SEED,
    threads: int | None = None,
    scheduler: str | None = None,
    sample: FilePath | Sequence[FilePath] | None = None,
    shard: str = "1/1",
    condition: Names = None,
    condition_list: IdList | None = None,
    from_scan: FilePath | None = None,
    shuffle: bool = False,
    sort_by: str = "brrr",
    rare: bool = False,
    max_maf: Frequencies = None,
    mac: int | None = None,
    pool_mac: int | None = None,
    weights: "Weights | None" = None,
    annotations: FilePath | None = None,
    masks: Masks | None = None,
    sumstats: CohortSummaries | None = None,
    ld_in_sample: bool = False,
    trait_correlation: MatrixSource | None = None,
    sample_size: int | None = None,
    sumstats_columns: ColumnRoles = None,
    min_info: float | None = None,
    ignore_unequal_variance: bool = False,
    variants: FilePath | bool | None = None,
    write_sumstats: FilePath | None = None,
    build: str | None = None,
    replicate: Replicated | None = None,
) -> pd.DataFrame:
    """Test each region against all traits, as ``gwas-brrr assoc`` does.

    Each keyword is the command's flag with underscores, and None means its default. Names may be
    a list or comma-separated text.

    Args:
        genotypes: a PLINK prefix, the path of a BGEN, VCF or BCF file, or what one of our
            ``read_`` functions or pandas-plink's ``read_plink1_bin`` returns.
        pheno: the traits: a file; a DataFrame with sample IDs in an IID column or in its index; or
            a (samples, traits) array in the order of the genotypes.
        regions: a file, or a DataFrame with region, chrom, start and end (1-based, inclusive).
            Leave it out to use ``tile_kb``.
        covar: the covariates, in any form that ``pheno`` takes. Text columns are categories.
        pheno_name: the traits to use; all by default.
        covar_name: the covariates to use; all by default.
        covar_categorical: covariates whose numbers are category codes.
        id_name: the column of sample IDs, in each table that has it.
        missing_code: more spellings of a missing value.
        below_limit: cells too low to measure, such as ``"<LOD"``, which then rank lowest.
        chr_map: what chromosome labels mean, in every file: a dict, ``"30=X"``, or a file.
        keep_minus_nine: read -9 as a number, not as missing.
        transform: ``rint`` rank-normalises each trait.
        keep: use only these samples: a file or several, a DataFrame, or a list of IIDs.
        remove: leave out these samples.
        extract: use only these variants: a file, or a list of IDs.
        exclude: leave out these variants.
        chr: use only these chromosomes, such as ``"1-5,X"``.
        maf: the lowest minor allele frequency: 0.01, but 0 with ``rare``, ``max_maf`` or ``mac``.
        geno: the highest share of missing calls.
        min_info: the lowest imputation quality, of dosages or in summary files; off by default.
        max_trait_missing: drop traits that a larger share of the samples lack.
        regions_format: the format of the ``regions`` file, if its extension does not tell.
        flank_kb: widen each region by this much on both sides.
        gene: use only the regions with these names.
        tile_kb: use windows of this width instead of ``regions``.
        kinship: adjust for relatives: ``"auto"``; a file from GCTA, PLINK or GEMMA; a square
            DataFrame with sample IDs on its axes; or an array in the order of the genotypes.
        ignore_shared_environment: with ``kinship``, warn of one instead of correcting for it.
        ignore_unequal_variance: only warn where groups differ in variance, as with ancestries, or
            sex on X.
        pcs: add this many genotype principal components to the covariates.
        permutations: at most this many for a region; 0 for none.
        permute_below: check ``p_omnibus`` and ``p_brrr`` by permutation where each is below this.
        engine: ``fast`` takes PTVE from its closed form; ``mcmc`` runs chains on each region.
        noise: the noise model. All but ``latent`` need the ``mcmc`` engine.
        rank: the number of latent factors; ``"sample"`` adapts it in burn-in.
        snr: the prior ratio of signal to latent noise; ``"sample"`` gives it a prior.
        shrinkage: the two shapes of the prior that shrinks later factors.
        hidden_rank: the number of factors of independent noise.
        hidden_variance: their variance.
        hidden_shrinkage: their shrinkage.
        chains: the number of Markov chains.
        iterations: of each chain, burn-in included.
        burn_in: the iterations to discard; half by default.
        thin: the spacing of the draws behind coefficients and loadings.
        seed: of all random numbers.
        threads: by default the cores allowed. Results do not depend on it.
        scheduler: the address of a Dask scheduler to run on.
        sample: the Oxford .sample file, if ``genotypes`` is the path of a BGEN file.
        shard: ``"I/N"`` tests part I of N of the regions.
        condition: add the SNPs with these IDs to the covariates.
        condition_list: the same from a file, or a list; IDs that are not genotyped are passed over.
        from_scan: take the rows of this ``.assoc.tsv`` file, and only find its signals.
        shuffle: a negative control: shuffle the adjusted traits among the samples. The table
            then has a last column, ``control``.
        sort_by: the test whose p-value orders the rows, such as ``"omnibus"``.
        rare: test rare variants: weighted, the rarest pooled, and with a burden test.
        max_maf: the highest minor allele frequency; 0.01 with ``rare``, which takes several.
        mac: the fewest copies of the minor allele.
        pool_mac: pool the variants with at most this many copies; 10 by default.
        weights: two Beta shapes for the frequency, ``"flat"``, or each variant's weight in a file,
            a dict or a Series. With ``rare`` the default is (1, 25).
        annotations: regenie's annotation file, or SAIGE's group file. It implies ``rare``.
        masks: regenie's mask file, or a dict of each mask's categories. By default each category
            is a mask, and so are all variants together.
        variants: also test each variant alone, and write that table to this ``.tsv.gz`` file.
            Without regions, windows cover the genome. ``scan_signals`` takes True to return it.
        sumstats: GWAS results in place of ``pheno``; the genotypes are then the LD panel.
        ld_in_sample, trait_correlation, sample_size, sumstats_columns: see ``scan_summary``.
        write_sumstats: a folder to write each trait's GWAS to, in the GWAS Catalog's format.
        build: the genotypes' genome build, for that folder's metadata.
        replicate: test another scan's signals in this cohort: the path of its ``.loci.tsv`` file,
            or what ``scan_signals`` returned. The result is then the ``.replication.tsv`` table.

    Returns:
        The rows and columns of the ``.assoc.tsv`` file; report ``p_omnibus``. What was dropped,
        and any warning, goes to the ``gwas_brrr`` logger.

    Raises:
        InputError: for bad input, with its cause and cure.
    """
    return scan_table(dict(locals()))


@takes_arguments_of(scan)
def scan_signals(given: dict[str, Any]) -> Findings:
    """Run ``scan``, with the same arguments, and return its independent signals too.

    Returns:
        The DataFrames ``table``, ``signals`` and ``lead_effects``, which are the files
        ``.assoc.tsv``, ``.loci.tsv`` and ``.lead_effects.tsv``. A shard has no signals. With
        ``rare`` there are also ``masks`` and ``burden_effects``. The attribute ``credible`` is
        ``.credible.tsv``.
        With ``variants=True``, the attribute ``variants`` is ``.variants.tsv.gz``, with a last
        column ``neg_log_10_p_value``, as a float is 0 below 1e-308.
        With ``replicate``, ``replication`` and ``replication_effects`` hold its two tables, and the
        others have rows only if regions are given.
    """
    return findings(given)


@suggests_keywords
def scan_summary(
    sumstats: CohortSummaries,
    panel: Any,
    regions: FilePath | pd.DataFrame | None = None,
    *,
    ld_in_sample: bool = False,
    trait_correlation: MatrixSource | None = None,
    sample_size: int | None = None,
    pheno_name: Names = None,
    max_trait_missing: float = defaults.MAX_TRAIT_MISSING,
    keep: SampleList | None = None,
    remove: SampleList | None = None,
    extract: IdList | None = None,
    exclude: IdList | None = None,
    chr: Names | int = None,
    chr_map: ChromosomeMap | None = None,
    maf: float = defaults.MAF,
    geno: float = defaults.GENO,
    regions_format: str | None = None,
    flank_kb: float = 0.0,
    gene: Names = None,
    tile_kb: float | None = None,
    condition: Names = None,
    condition_list: IdList | None = None,
    seed: int = defaults.SEED,
    threads: int | None = None,
    scheduler: str | None = None,
    sample: FilePath | Sequence[FilePath] | None = None,
    shard: str = "1/1",
    sort_by: str = "brrr",
    sumstats_columns: ColumnRoles = None,
    min_info: float | None = None,
    variants: FilePath | None = None,
    write_sumstats: FilePath | None = None,
    build: str | None = None,
    replicate: Replicated | None = None,
) -> pd.DataFrame:
    """Test each region from GWAS summary statistics, as ``gwas-brrr assoc --sumstats`` does.

    For the signals too, or for the model's settings, call ``scan_signals(panel, sumstats=...)``.

    Args:
        sumstats: a file for each trait, a pattern or a manifest; a dict from each trait to a file,
            or to a DataFrame with such a file's columns; or one DataFrame of z-scores. That has a
            column for each trait, and SNP IDs in its index or in ``id``. With genotypes as the
            panel it also needs ``effect_allele``. It may have ``other_allele``, ``chrom``,
            ``pos``, ``frequency`` and ``n``. Files and DataFrames with a column ``trait`` are long
            tables, which hold several traits. For a meta-analysis, give folders that
            ``write_sumstats`` wrote, a manifest with a column ``cohort``, or a dict from each
            cohort's name to its folder, its list of files or its dict of traits.
        panel: genotypes of the study's ancestry, in any form that ``scan`` takes. Or, for a
            DataFrame of z-scores, a DataFrame of the SNPs' signed correlations or covariances, for
            the same alleles and with their IDs on both axes; or an array in the z-scores' order.
        regions: as in ``scan``. With an LD matrix, the default is one for each chromosome.
        ld_in_sample: the LD is that of the very samples of the GWAS, which allows BRRR's tests.
        trait_correlation: the z-scores' correlation by chance, as a file or a DataFrame with the
            traits' names on both axes; by default it is estimated from the z-scores.
        sample_size: for traits whose results give none.
        sumstats_columns: what the files' columns hold, if their layout is not known: a dict from
            role to name, or text such as ``"effect_allele=EA,id=SNP,beta=B,se=SE"``.
        min_info: the lowest imputation quality that the files give a variant; off by default.
        pheno_name, max_trait_missing, keep, remove, extract, exclude, chr, chr_map, maf, geno,
            regions_format, flank_kb, gene, tile_kb, condition, condition_list, seed, threads,
            scheduler, sample, shard, sort_by, variants, write_sumstats, build, replicate: as in
            ``scan``. The filters apply to the panel.

    Returns:
        The rows and columns of the ``.assoc.tsv`` file; report ``p_omnibus``. Without
        ``ld_in_sample``, BRRR's columns are NaN and that column orders the rows.

    Raises:
        InputError: for bad input, with its cause and cure.
    """
    return scan_table(dict(locals(), genotypes=panel, pheno=None))
