"""Millions of null tests of rare alleles: a permutation has only to draw their carriers."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from gwas_brrr.stats.carriers.permutations import drawn_partners
from gwas_brrr.stats.guard.shrinkage import Guard, SampleTraits
from gwas_brrr.stats.permutations import Permutations
from gwas_brrr.stats.products import drawn_cross
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.registry import COMMON_P_VALUES
from gwas_brrr.stats.snp_tests import SnpTest
from tests.support.nulls import assert_finite
from tests.support.regions import prepared

SINGLE_TESTS = ("multi_snp", "one_snp", "brrr", "factor", "lm", "cca")
GENE_TESTS = ("multi_snp", "brrr", "factor")
_BATCH = 20_000


class CarrierDraws:
    """For raw ``traits``, prepared as a scan with default settings prepares them."""

    def __init__(self, traits):
        cohort, self.suite, *_ = prepared(np.arange(len(traits))[:, None] % 3.0, traits, chains=1)
        self.rows = (cohort.traits @ self.suite.traits.to_directions).astype(np.float32)
        self.samples = SampleTraits(self.rows, cohort.space.basis.astype(np.float32))

    def rejections(self, rng, n_carriers, alpha, n_draws):
        """By test. The guard only raises a p-value, so it runs where one is low without it."""
        n_samples, counts = len(self.rows), Counter()
        x = (np.arange(n_samples) < n_carriers)[None] - np.float32(n_carriers / n_samples)
        guard = Guard(x, self.samples)
        one = RegionStatistics.from_products((x @ x.T).astype(float), x @ self.rows.astype(float))
        for start in range(0, n_draws, _BATCH):
            cross = self._carrier_sums(rng, n_carriers, min(_BATCH, n_draws - start))[:, None]
            batch = replace(one, cross=cross, projected=cross / one.loadings)
            hits = {0}  # One draw is always tested, so that NaN shows.
            for test in SINGLE_TESTS:
                low = self._low_without_guard(test, batch, alpha)
                outcomes = (self.suite.test(test, draw, guard) for draw in batch.unbatched(low))
                own = [n for n, outcome in zip(low, outcomes, strict=True) if outcome.p < alpha]
                counts[test] += len(own)
                hits.update(own)
            for draw in batch.unbatched(hits):  # Neither combination is below all of its parts.
                tests = self.suite.run(draw, guard)
                assert_finite(tests, COMMON_P_VALUES)
                counts.update(
                    omnibus=tests.p["omnibus"] < alpha, combined=tests.p["combined"] < alpha
                )
        return counts

    def gene_rejections(self, rng, copies, alpha, n_draws):
        """By test of all SNPs, for a gene whose alleles have these numbers of ``copies``."""
        n_samples, counts = len(self.rows), Counter()
        x = np.array([rng.permutation(n_samples) < count for count in copies], np.float32)
        carried = sparse.csr_array(x[:, x.any(axis=0)])
        x -= x.mean(axis=1, keepdims=True)
        guard = Guard(x, self.samples)
        one = RegionStatistics.from_products((x @ x.T).astype(float), x @ self.rows.astype(float))
        assert_finite(self.suite.run(one, guard), GENE_TESTS)
        sets = Permutations(int(rng.integers(2**31)), ("gene", "1", 1, len(x)), 1, n_draws + 1)
        for partners in drawn_partners(sets, n_samples, carried.shape[1]):
            cross = drawn_cross(carried, self.rows, partners).astype(float)
            batch = replace(one, cross=cross, projected=(one.loadings / one.eigenvalues).T @ cross)
            for test in GENE_TESTS:
                low = batch.unbatched(np.flatnonzero(self.suite.may_reach(test, alpha, batch)))
                counts[test] += sum(self.suite.test(test, draw, guard).p < alpha for draw in low)
        return counts

    def _carrier_sums(self, rng, n_carriers, n_draws):
        n_samples = len(self.rows)
        carriers = np.sort(rng.integers(n_samples, size=(n_draws, n_carriers)), axis=1)
        while (repeats := np.diff(carriers, axis=1, prepend=-1) == 0).any():
            carriers[repeats] = rng.integers(n_samples, size=repeats.sum())
            carriers.sort(axis=1)
        starts = np.arange(n_draws + 1) * n_carriers
        chosen = sparse.csr_array(
            (np.ones(carriers.size, np.float32), carriers.ravel(), starts), (n_draws, n_samples)
        )
        return (chosen @ self.rows).astype(float)

    def _low_without_guard(self, test, batch, alpha):
        """With one SNP, a test's p-value falls as its largest score rises."""
        if isinstance(self.suite.tests[test], SnpTest):
            scores = self.suite.tests[test].scores(batch)
        else:
            scores = self.suite.tests[test].form(batch).score(batch.projected)[:, None]
        order = np.argsort(-scores.max(axis=1))
        low, high = 0, len(order)
        while low < high:
            middle = (low + high) // 2
            outcome = self.suite.test(test, *batch.unbatched([order[middle]]))
            p = outcome.min_p if test == "lm" else outcome.p
            low, high = (middle + 1, high) if p < alpha else (low, middle)
        if test != "lm":
            return order[:low]
        simes = self.suite.tests["lm"].simes
        return order[:low][[simes(row)[1] < alpha for row in scores[order[:low]]]]
