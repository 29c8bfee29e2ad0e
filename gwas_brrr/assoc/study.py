"""From the files of a cohort to what a scan needs of it."""

from typing import NamedTuple

import pandas as pd

from gwas_brrr.assoc.options import Request, ScanOptions
from gwas_brrr.cohort.annotations import annotate
from gwas_brrr.cohort.conditioning import conditioned
from gwas_brrr.cohort.masks import log_rules
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.cohort.regions import Region, resolve_regions
from gwas_brrr.cohort.variants import select_variants
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.tables import TableSource
from gwas_brrr.running.fingerprint import fingerprint
from gwas_brrr.sources.cohort_sources import CohortSources
from gwas_brrr.sources.source import Sources


class Study(NamedTuple):
    sources: Sources
    regions: list[Region]
    fingerprint: dict[str, str]
    sample_ids: pd.DataFrame | None = None  # who is analysed, if that is known


def cohort_study(
    genotypes: Genotypes, pheno: TableSource, request: Request[ScanOptions], threads: int
) -> Study:
    options, index = request.options, select_variants(genotypes, request.data)
    regions = resolve_regions(index, request.regions)
    regions, rules = annotate(regions, index, request.regions, options)
    log_rules(rules, request.data.maf)
    takes_wide = options.engine == "fast"  # Chains on a region need Y'Y.
    matched = match_cohort(genotypes, pheno, request.data, threads=threads, takes_wide=takes_wide)
    matched = conditioned(matched, options.condition, options.condition_list)
    prints = fingerprint(matched, regions, request.flags) | rules.flags
    sources = CohortSources.prepare(matched, options, threads, rules, options.shuffle)
    return Study(sources, regions, prints, matched.sample_ids)
