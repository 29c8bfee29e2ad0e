"""Choose a power experiment's cases: each region, named or from a scan, in each subsample."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr import defaults, limits
from gwas_brrr.assoc.worker import fit_source
from gwas_brrr.checks import listing
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.errors import InputError
from gwas_brrr.options.power import PowerOptions
from gwas_brrr.options.scan import Request
from gwas_brrr.parallel import stream
from gwas_brrr.results.table import (
    CONTROL,
    finish_table,
    read_scan_rows,
    sort_column,
    sorted_by,
    threshold,
)
from gwas_brrr.results.verdicts import too_few_permutations
from gwas_brrr.sources.cohort import CohortSources
from gwas_brrr.sources.facts import log_facts
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.sources.source import Source
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.dosages import DosageReader, describe_dropped
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Case:
    """One region in one draw of samples. It has no rows if it cannot be tested there."""

    region: str
    n_samples: int
    repeat: int
    identity: tuple[object, ...]  # names its permutations
    suite: Suite  # with a null model only if a method needs it
    rows: IndividualRows | None = None
    unmixed: IndividualRows | None = None  # with the guard, for methods scored by a p-value
    guard: Guard | None = None


def build_cases(
    matched: MatchedCohort, regions: list[Region], request: Request[PowerOptions], threads: int
) -> tuple[list[Case], dict[str, float], dict[str, str]]:
    """Return the cases, any heritabilities in the largest draw, and the corrections' flags."""
    options = request.options
    sizes = options.size_list or [matched.n_samples]
    if sizes[0] > matched.n_samples:
        raise InputError(
            f"--sample-sizes asks for {sizes[0]:,} samples, but {matched.source} leaves "
            f"{matched.n_samples:,}. Choose sizes up to that."
        )
    cases: list[Case] = []
    heritabilities, corrections = [], dict[str, str]()
    chromosomes = {region.chromosome for region in regions}
    for size in sizes:
        for repeat in range(1, (options.repeats if size < matched.n_samples else 1) + 1):
            # Within a repeat, each smaller draw is part of the larger ones.
            rng = np.random.default_rng(stream(options.seed, "subsample", repeat))
            drawn = matched.subset(np.sort(rng.permutation(matched.n_samples)[:size]))
            sources = CohortSources.prepare(drawn, options, threads, chromosomes=chromosomes)
            corrections |= sources.variance.flags
            heritabilities.append(_add_cases(cases, sources, regions, request, repeat, threads))
    return cases, heritabilities[0], corrections


def _add_cases(
    cases: list[Case],
    sources: CohortSources,
    regions: list[Region],
    request: Request[PowerOptions],
    repeat: int,
    threads: int,
) -> dict[str, float]:
    size, names = sources.n_samples, Counter(region.name for region in regions)
    groups, facts = defaultdict(list), []
    for region in regions:
        groups[sources.group(region)].append(region)
    for group, members in groups.items():
        source: Source
        if request.options.needs_null_model:
            seed = request.options.seed
            source, suite, fact = fit_source(sources, group, request.model, seed, threads)
        else:
            source, fact = sources.source(group)
            suite = Suite(source.traits)
        facts.append(fact)
        for region in members:
            name = region.name
            if names[name] > 1:
                name += f"@{region.chrom}:{region.start}-{region.end}"
            case = Case(name, size, repeat, (*region.identity, size, repeat), suite)
            if not (obstacle := sources.obstacle(region)):
                evidence = source.read(region)
                n_snps, dropped = len(evidence.variants), describe_dropped(evidence.dropped)
                note = f"; dropped {dropped}" if dropped else ""
                log.info("%s in %s samples: %d SNPs%s.", name, f"{size:,}", n_snps, note)
                if n_snps:
                    rows, unmixed = evidence.individuals, evidence.unmixed_individuals
                    case = replace(case, rows=rows, unmixed=unmixed, guard=evidence.guard)
            if case.rows is None:
                reason = obstacle or "all_variants_filtered"
                log.warning("%s is not tested in %s samples: %s.", name, f"{size:,}", reason)
            cases.append(case)
    return log_facts(facts, sources.trait_names)


def top_of_scan(
    path: Path, count: int, flags: dict[str, Any]
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Change ``flags`` to ask for an ``.assoc.tsv`` file's best regions; return those rows too.

    With a source of regions among them, the scan gives only names: a set of variants has no other
    way back to its members.
    """
    if "gene" in flags:
        raise InputError("Both --gene and --from-scan choose the regions. Give one of them.")
    column, table = sort_column(flags.get("sort_by")), finish_table(read_scan_rows(path))
    top = sorted_by(table[table[column].notna()], column).head(count)
    if top.empty:
        raise InputError(
            f"{path} has no region with a {column}. Choose another --sort-by, or name regions with "
            "--gene instead."
        )
    names = listing(top["region"], 20)
    log.info("The top regions of %s, ranked by %s (--sort-by): %s.", path, column, names)
    if CONTROL in table:
        log.warning("%s is a negative control (--shuffle), so these were picked by chance.", path)
    n_permutations = flags.get("permutations", defaults.POWER_PERMUTATIONS)
    if n_permutations > 0 and (shortfall := too_few_permutations(n_permutations, threshold(table))):
        log.warning(
            "%s The best regions of any scan pass fewer, with or without an effect.", shortfall
        )
    if "regions" in flags or "tile_kb" in flags:
        return flags | {"gene": list(top["region"])}, top
    if flags.get("flank_kb"):
        raise InputError(f"The regions of {path} already hold their flanks. Leave out --flank-kb.")
    return flags | {"regions": top}, top


def compare_with_scan(dosages: DosageReader, regions: list[Region], scanned: pd.DataFrame) -> None:
    """Warn where a region does not have the SNPs that it had in the scan."""
    for region in regions:
        before = scanned.loc[scanned["region"] == region.name, "n_snps"].tolist()
        now = len(dosages.read(region.variants[: limits.REGION_SNPS]).variants)
        if before and now not in before:
            log.warning(
                "%s has %d SNPs here but had %d in the scan, so this is another test. Repeat the "
                "scan's filters; if it used sets of variant IDs, give its --regions too.",
                region.name,
                now,
                before[0],
            )
