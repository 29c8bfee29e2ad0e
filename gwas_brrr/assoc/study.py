"""Prepare a study for a scan, from a cohort's files or from summary statistics."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr import defaults
from gwas_brrr.checks import listing
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.sumstats.cohorts import open_cohorts
from gwas_brrr.io.sumstats.ld_matrix import LdMatrix
from gwas_brrr.io.tables.samples import TableSource
from gwas_brrr.io.variant_table import VariantTable
from gwas_brrr.options.data import DataOptions, RegionOptions, field_names
from gwas_brrr.options.rare import RareOptions
from gwas_brrr.options.scan import Request, ScanOptions
from gwas_brrr.parallel import meanwhile
from gwas_brrr.relatedness.duplicates import check_duplicates, find_duplicates
from gwas_brrr.results.record import ScanSettings
from gwas_brrr.running.fingerprint import (
    REVISED_SUMMARIES,
    SCAN_OPTIONS,
    cohort_fingerprint,
    summary_fingerprint,
)
from gwas_brrr.signals.genes import find_gene_signals
from gwas_brrr.signals.samples import SampleRegions
from gwas_brrr.signals.search import SignalSearch, find_signals
from gwas_brrr.signals.summary import SummaryRegions
from gwas_brrr.sources.cohort import CohortSources
from gwas_brrr.sources.meta import meta_sources, with_own_ld
from gwas_brrr.sources.source import Sources
from gwas_brrr.sources.summary import SummarySources
from gwas_brrr.sources.unequal_variance import UnequalVariance
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.meta.combining import aligned
from gwas_brrr.sumstats.meta.reading import (
    ChosenCohort,
    as_cohort,
    chosen_cohorts,
    meta_analyse,
    read_cohort,
)
from gwas_brrr.sumstats.meta.store import EstimateStore
from gwas_brrr.sumstats.null import SummaryNull
from gwas_brrr.sumstats.panel import SMALL_PANEL, GenotypePanel, MatrixPanel, Panel
from gwas_brrr.variants.annotations import annotate
from gwas_brrr.variants.conditioning import conditioning_snps, warn_of_uncalled
from gwas_brrr.variants.dosages import DosageBlock
from gwas_brrr.variants.index import VariantIndex, select_variants, with_chr_map
from gwas_brrr.variants.masks import MaskRules, log_rules
from gwas_brrr.variants.regions import Region, resolve_regions

log = logging.getLogger(__name__)

_WHOLE_STUDY = 0.9  # of the GWAS's samples: a judgement, which allows for losses to QC
_ADJUSTMENTS = (
    "covar",
    "covar_name",
    "covar_categorical",
    "kinship",
    "pcs",
    "ignore_unequal_variance",
)
_FOR_TRAIT_TABLES = ("missing_code", "below_limit", "keep_minus_nine", "transform")


class Study(NamedTuple):
    sources: Sources
    regions: list[Region]
    search: SignalSearch
    fingerprint: dict[str, str]
    settings: ScanSettings
    sample_ids: pd.DataFrame | None = None  # who is analysed, if that is known
    variance: UnequalVariance | None = None
    duplicate_ids: pd.DataFrame | None = None  # the samples to drop, if that could be judged
    covariates: tuple[str, ...] = ()


class Focus(NamedTuple):
    """The variants, regions and traits that a study covers."""

    variants: VariantIndex
    regions: list[Region]
    traits: Callable[[list[str]], list[str]] = list  # selects from the names that there are

    @classmethod
    def of(cls, table: VariantTable, data: DataOptions, places: RegionOptions) -> "Focus":
        index = select_variants(table, data)
        return cls(index, resolve_regions(index, places))


def require_traits(pheno: TableSource | None, options: ScanOptions) -> None:
    if (pheno is None) == (options.sumstats is None):
        raise InputError(
            "Give the traits with one of --pheno (a table of individuals) and --sumstats (the "
            "results of a GWAS for each trait)."
        )


def cohort_study(
    genotypes: Genotypes,
    pheno: TableSource,
    request: Request[ScanOptions],
    threads: int,
    focus: Focus | None = None,
) -> Study:
    options = request.options
    index, regions, choose = focus or Focus.of(genotypes, request.data, request.regions)
    regions, rules = annotate(regions, index, request.regions, options)
    log_rules(rules, request.data.maf)
    takes_wide = options.engine == "fast"  # Chains on a region need Y'Y.
    matched = match_cohort(
        genotypes, pheno, request.data, threads=threads, takes_wide=takes_wide, choose=choose
    )
    if snps := conditioning_snps(genotypes, matched.dosages.unfiltered().read, options):
        matched = replace(matched, covariates=np.hstack([matched.covariates, snps.values.T]))
        warn_of_uncalled(genotypes, snps)
    fingerprint = cohort_fingerprint(matched, regions, request, SCAN_OPTIONS) | rules.flags
    find_copies = partial(find_duplicates, matched.dosages, matched.traits)
    found = None if options.from_scan else meanwhile(find_copies, threads)
    chromosomes = {region.chromosome for region in regions if len(region.variants)}
    sources = CohortSources.prepare(matched, options, threads, rules, options.shuffle, chromosomes)
    search: SignalSearch = (
        find_gene_signals if rules.is_rare else partial(find_signals, SampleRegions)
    )
    labels = genotypes.labels[snps.variants].tolist() if snps else None
    settings = replace(_settings(options, rules), conditioned_on=labels)
    fingerprint |= sources.variance.flags
    study = Study(
        sources, regions, search, fingerprint, settings, matched.sample_ids, sources.variance
    )._replace(covariates=tuple(one.name for one in matched.coding))
    if not found or (copies := check_duplicates(found(), matched.traits, sources.kinship)) is None:
        return study
    return study._replace(duplicate_ids=matched.subset(copies).sample_ids)


def summary_study(
    ld: Genotypes | LdMatrix,
    request: Request[ScanOptions],
    threads: int,
    focus: Focus | None = None,
) -> Study:
    options, data, given = request.options, request.data, request.options.sumstats
    assert given is not None
    _check_options(request)
    ld, places = with_chr_map(ld, data), request.regions
    panel = MatrixPanel(ld, data) if isinstance(ld, LdMatrix) else GenotypePanel(ld, data)
    if isinstance(ld, LdMatrix):
        given = ld.z_scores
        if places.regions is None and places.tile_kb is None:
            places = replace(places, regions=ld.spans)
    _, regions, choose = focus or Focus.of(ld, data, places)
    opened = open_cohorts(given, options.column_roles, reads_info=bool(data.min_info))
    cohorts = chosen_cohorts(opened, data, options.trait_correlation, choose)
    snps = conditioning_snps(ld, partial(panel.read, is_filtered=False), options)
    sources = _summary_sources(cohorts, panel, request, snps, threads)
    labels = ld.labels[snps.variants].tolist() if snps else None
    conditions = None if labels is None else _conditions(labels)
    fingerprint = summary_fingerprint(panel, cohorts, regions, request, conditions)
    fingerprint[REVISED_SUMMARIES] = str(sources.only.is_revised)
    settings = replace(
        _settings(options, MaskRules()),
        cohorts=[one.files.name for one in cohorts] if cohorts[1:] else None,
        correlations=sorted({one.origin for one in cohorts}),
        conditioned_on=labels,
    )
    return Study(sources, regions, partial(find_signals, SummaryRegions), fingerprint, settings)


def _summary_sources(
    cohorts: list[ChosenCohort],
    panel: Panel,
    request: Request[ScanOptions],
    snps: DosageBlock | None,
    threads: int,
) -> SummarySources:
    """Read the cohorts. The sources have a ``meta`` if they are several, or to be written."""
    options, first, meta, store = request.options, cohorts[0], None, None
    is_in_sample = options.ld_in_sample
    if cohorts[1:] or first.is_combined:
        meta, summaries = meta_analyse(cohorts, panel, options, request.data, threads)
        if is_in_sample:
            even = with_own_ld(meta, summaries)
            summaries, is_in_sample = even or summaries, even is not None
    else:
        if options.write_sumstats:
            store = EstimateStore(len(first.files.traits), len(panel.table.variants))
        summaries = read_cohort(first, panel, options, request.data, threads, store)
    if snps:
        _require_results(snps, summaries, panel.table)
    _log_validity(summaries, panel, is_in_sample)
    if meta:
        return meta_sources(meta, summaries, panel, is_in_sample, snps)
    sources = SummarySources.prepare(summaries, panel, first.correlation, is_in_sample, snps)
    if store:
        null = SummaryNull(sources.only.traits, sources.only.damping)
        alone = [as_cohort(first, summaries, store, null)]
        return replace(sources, meta=aligned(alone, panel, summaries.frequencies))
    return sources


def _conditions(labels: list[str]) -> str:
    """Spell the conditioning SNPs as the fingerprints of stored runs do."""
    more = f" and {len(labels) - 1000:,} more" if len(labels) > 1000 else ""
    return ", ".join(label[:60] for label in labels[:1000]) + more


def _settings(options: ScanOptions, rules: MaskRules) -> ScanSettings:
    return ScanSettings(
        seed=options.seed,
        shard=None if options.shard == "1/1" else options.shard,
        transform=options.transform,
        pcs=options.pcs,
        has_kinship=options.kinship is not None,
        ignores_shared_environment=options.ignore_shared_environment,
        ignores_unequal_variance=options.ignore_unequal_variance,
        is_summary=options.sumstats is not None,
        has_trait_correlation=options.trait_correlation is not None,
        is_rare=rules.is_rare,
        max_maf=rules.cut_offs,
        weights=rules.weights_text,
        pool_mac=rules.pool_mac or 0,
    )


def _check_options(request: Request[ScanOptions]) -> None:
    options = request.options
    values, usual = vars(request.data) | vars(options), vars(DataOptions()) | vars(ScanOptions())

    def among(*names: str) -> str:
        changed = (
            n for n in names if type(values[n]) is not type(usual[n]) or values[n] != usual[n]
        )
        return listing(f"--{name.replace('_', '-')}" for name in changed)

    for flags, cure in (
        (among(*_ADJUSTMENTS), "Adjust in the GWAS that made the files, and leave this out."),
        (among("shuffle", *field_names(RareOptions)), "Leave this out, or scan with --pheno."),
    ):
        if flags:
            raise InputError(f"{flags} needs individuals' data, which --sumstats lacks. {cure}")
    if flags := among(*_FOR_TRAIT_TABLES):
        log.warning("%s: ignored, as there is no table of individuals' traits.", flags)
    if options.engine == "mcmc":
        log.warning("--engine mcmc needs individuals, so no chains are run on regions.")
    is_asked = options.permutations not in (0, defaults.SCAN_PERMUTATIONS) or among("permute_below")
    log.log(
        logging.WARNING if is_asked else logging.INFO,
        "Permutations and BRRR's fitted effects need individuals, so p_perm and p_perm_omnibus are "
        "NA, and .snp_effects.tsv and .trait_effects.tsv have no rows.",
    )


def _require_results(snps: DosageBlock, summaries: MatchedSummaries, panel: VariantTable) -> None:
    if len(lacking := snps.variants[summaries.n_results[snps.variants] < len(summaries.z)]):
        raise InputError(
            f"Some traits have no result for {listing(panel.labels[lacking])}, so it cannot be "
            "conditioned on. Choose a SNP in LD with it that every file has."
        )


def _log_validity(summaries: MatchedSummaries, panel: Panel, is_in_sample: bool) -> None:
    sizes = summaries.n_samples
    n_panel, n_study = panel.size, sizes.max()
    is_counted = panel.samples is not None
    if not is_in_sample:
        log.info(
            "The LD is taken as a panel's, with which BRRR's tests reject far too often. So ptve, "
            "ptve_null, p_brrr and p_factor are NA, p_multi_snp is a weighted sum of squared "
            "z-scores, and p_combined and p_omnibus join the tests that remain. If the genotypes "
            "are the study's own, add --ld-in-sample."
        )
        if is_counted and n_panel < SMALL_PANEL:
            log.warning(
                "The panel has only %d samples; the tests are checked from %d up.",
                *(n_panel, SMALL_PANEL),
            )
        is_partial = summaries.is_used & (summaries.n_results < len(summaries.z))
        if n_partial := np.count_nonzero(is_partial):
            log.info(
                "%s variants lack a result in some traits. Those z-scores take the value that the "
                "other traits predict by chance, which adds no evidence.",
                f"{n_partial:,}",
            )
    elif is_counted and n_panel < _WHOLE_STUDY * n_study:
        log.warning(
            "--ld-in-sample is given, but the genotypes have %s samples and the study %s. Unless "
            "they are the very same samples, p_brrr, p_factor, p_multi_snp, p_combined and "
            "p_omnibus can be thousands of times too small. Leave out --ld-in-sample.",
            *(f"{n_panel:,}", f"{n_study:,.0f}"),
        )
    elif is_counted and _WHOLE_STUDY * n_panel > min(np.median(sizes), 2 * sizes.min()):
        log.warning(
            "--ld-in-sample is given, but the genotypes have %s samples and the GWAS of %s only "
            "%s. The LD of more samples is not the study's, so p_brrr, p_factor, p_multi_snp, "
            "p_combined and p_omnibus can be far too small. Choose the GWAS's samples with --keep, "
            "or leave out --ld-in-sample.",
            f"{n_panel:,}",
            summaries.trait_names[sizes.argmin()],
            f"{sizes.min():,.0f}",
        )
    else:
        log.info("The LD is taken as the study's own (--ld-in-sample), so every test is run.")
