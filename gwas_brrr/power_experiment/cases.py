"""The cases of a power experiment: each region in each draw of samples."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np

from gwas_brrr.assoc.worker import fit_source
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.errors import InputError
from gwas_brrr.options.power import PowerOptions
from gwas_brrr.options.scan import Request
from gwas_brrr.parallel import stream
from gwas_brrr.sources.cohort import CohortSources
from gwas_brrr.sources.facts import log_facts
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.sources.source import Source
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.dosages import describe_dropped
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
) -> tuple[list[Case], dict[str, float]]:
    """The cases, and the traits' heritabilities in the largest draw if kinship is used."""
    options = request.options
    sizes = options.size_list or [matched.n_samples]
    if sizes[0] > matched.n_samples:
        raise InputError(
            f"--sample-sizes asks for {sizes[0]:,} samples, but {matched.source} leaves "
            f"{matched.n_samples:,}. Choose sizes up to that."
        )
    cases: list[Case] = []
    heritabilities = []
    for size in sizes:
        for repeat in range(1, (options.repeats if size < matched.n_samples else 1) + 1):
            # Within a repeat, each smaller draw is part of the larger ones.
            rng = np.random.default_rng(stream(options.seed, "subsample", repeat))
            drawn = matched.subset(np.sort(rng.permutation(matched.n_samples)[:size]))
            sources = CohortSources.prepare(drawn, options, threads)
            heritabilities.append(_add_cases(cases, sources, regions, request, repeat, threads))
    return cases, heritabilities[0]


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
