"""Genes of rare variants for tests, and millions of their null tests."""

from collections import Counter

import numpy as np

from gwas_brrr.assoc.study import cohort_study
from gwas_brrr.assoc.worker import fit_source
from gwas_brrr.options.scan import scan_request
from gwas_brrr.relatedness.kinship import WHOLE_GENOME
from gwas_brrr.stats.carriers.permutations import carrier_batches
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.registry import P_VALUES
from gwas_brrr.stats.suite import join_masks
from tests.support.nulls import assert_finite


def rare_counts(rng, n_samples, n_variants, highest=0.01):
    """(samples, variants). Half are singletons and a sixth doubletons, as in real exomes."""
    most = max(int(2 * highest * n_samples), 2)
    copies = (1 / rng.uniform(1 / (most + 1), 1, n_variants)).astype(int)
    variants = np.repeat(np.arange(n_variants), copies)
    counts = np.zeros((n_variants, n_samples), dtype=np.float32)
    counts[variants, rng.integers(n_samples, size=len(variants))] = 1
    return counts.T


def fitted(genotypes, traits, **flags):
    """The regions, the source and the tests of a scan with these keywords."""
    request = scan_request({"chains": 1, "iterations": 300} | flags)
    study = cohort_study(genotypes, traits, request, 1)
    return study.regions, *fit_source(study.sources, WHOLE_GENOME, request.model, 1, 1)[:2]


def rejections(source, suite, region, alpha, n_draws):
    """Of each test of the gene, with its carriers drawn at random.

    A combination is never below all of its parts, nor a guarded p-value below the plain one. So
    only the draws in which some plain test of some mask reaches alpha are tested in full.
    """
    gene, counts = source.read(region), Counter()
    masks = [(part.statistics, part.x) for part in gene.parts]
    batches = carrier_batches(masks, source.draws, Permutations(2, region.identity, 0, n_draws + 1))
    for batch in batches:
        low = [suite.may_reach(test, alpha, own) for own in batch for test in ("omnibus", "factor")]
        numbers = np.union1d(np.flatnonzero(np.any(low, axis=0)), [0])  # So that NaN shows.
        for draw in zip(*(own.unbatched(numbers) for own in batch), strict=True):
            runs = [suite.run(one, part.guard) for one, part in zip(draw, gene.parts, strict=True)]
            tests = join_masks(runs)[0]
            assert_finite(tests, P_VALUES)
            counts.update({test: tests.p[test] < alpha for test in P_VALUES})
    return counts
