"""One region as a scan sees it, for tests of what lies between the files and the table."""

from typing import NamedTuple

import numpy as np

from gwas_brrr.assoc.worker import fit_source
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.matched import match_cohort
from gwas_brrr.options.scan import scan_request
from gwas_brrr.relatedness.kinship import WHOLE_GENOME
from gwas_brrr.sources.cohort import CohortSources
from gwas_brrr.sources.individuals import IndividualRows
from gwas_brrr.stats.guard.shrinkage import Guard
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.regions import Region
from tests.support.data import InMemory


class Prepared(NamedTuple):
    cohort: AdjustedCohort
    suite: Suite
    rows: IndividualRows
    guard: Guard


def prepared(counts, traits, **flags):
    request = scan_request(flags)
    matched = match_cohort(InMemory(counts), traits, request.data)
    sources = CohortSources.prepare(matched, request.options, 1)
    fitted = fit_source(sources, WHOLE_GENOME, request.model, request.options.seed, 1)
    region = Region("gene", "1", 1, counts.shape[1], np.arange(counts.shape[1]), "1")
    evidence = fitted.source.read(region)
    return Prepared(sources.cohort, fitted.suite, evidence.individuals, evidence.guard)


def data_sets(start, stop, n_snps):
    """Those that a scan would draw for the region of ``prepared``."""
    return Permutations(1, ("gene", "1", 1, n_snps), start, stop)
