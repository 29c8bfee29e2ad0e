"""Conditional tests from one set of summary files, whose SNPs rest on different cohorts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gwas_brrr.options.data import DataOptions
from gwas_brrr.sources.summary import SummarySources
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.panel import GenotypePanel
from gwas_brrr.variants.regions import Region
from tests.support.data import InMemory
from tests.support.nulls import assert_level

pytestmark = [pytest.mark.statistical, pytest.mark.slow]

SIZES, N_PANEL, GENE, N_GENES, N_TRAITS = np.array([900, 600, 500]), 1000, 3, 400, 12
FIRSTS = np.arange(N_GENES) * GENE


def study(gap, second=0.0):
    """Each gene's middle SNP is causal, and with ``second`` its first too.

    Scores are drawn by cohort, with the panel's LD, and summed over those that have the result.
    """
    rng = np.random.default_rng(0)
    draws = rng.random((GENE, N_GENES, N_PANEL, 2), dtype=np.float32)
    for j in (0, 2):
        np.copyto(draws[j], draws[1], where=rng.random(draws[1].shape, dtype=np.float32) < 0.85)
    counts = (draws < 0.4).sum(axis=3).swapaxes(0, 1).astype(np.float32)
    x = stats.zscore(counts, axis=2)
    ld = x @ x.swapaxes(1, 2) / N_PANEL
    factors = rng.standard_normal((N_TRAITS, 3))
    covariance = factors @ factors.T + 0.3 * np.eye(N_TRAITS)
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    root = np.linalg.cholesky(correlation)
    effects = rng.standard_normal((N_GENES, GENE, N_TRAITS)) * np.array([[second], [0.15], [0]])
    noise = np.linalg.cholesky(ld) @ rng.standard_normal((3, N_GENES, GENE, N_TRAITS))
    sizes = SIZES[:, None, None, None]
    scores = ((sizes * (ld @ effects) + np.sqrt(sizes) * noise) @ root.T).reshape(3, -1, N_TRAITS)
    has = np.ones(scores.shape, dtype=bool)
    if gap in ("variants", "groups"):
        for own in has[1:]:
            for group in np.array_split(own, 1 if gap == "variants" else 3, axis=1):
                group[rng.random(len(own)) < 1 / 3] = False
    elif gap == "cells":
        has[1:] = rng.random(has[1:].shape) > 0.2
    elif gap == "traits":
        has[:] = rng.random(has.shape[1:]) > 0.05
    n = np.tensordot(SIZES, has, 1)
    z, usual = np.sum(scores * has, axis=0) / np.sqrt(np.maximum(n, 1)), np.median(n, axis=0)
    names, shares = [f"t{k}" for k in range(N_TRAITS)], np.rint(100 * n / usual).astype(np.uint8)
    counts = counts.reshape(-1, N_PANEL).T
    facts = shares.T, usual, SIZES.sum(), counts.mean(axis=0) / 2
    summaries = MatchedSummaries(tuple(names), z.T, *facts, has_own_correlation=True)
    panel, given = GenotypePanel(InMemory(counts), DataOptions()), pd.DataFrame(correlation, names)
    return SummarySources.prepare(summaries, panel, given.set_axis(names, axis=1), False, None).only


def region(*variants):
    return Region("", "1", 1, 1, np.array(variants), "1")


def p_value(source, snps):
    squares = source.traits.dof * np.sum(snps.cross[0] ** 2) / np.sum(snps.x[0] ** 2)
    return stats.chi2.sf(squares, N_TRAITS)


def p_values(source, given):
    """Test each gene's first SNP given these others of the gene."""
    found = []
    for first in FIRSTS:
        rows = source.read(region(first, first + 1, first + 2)).rows
        found.append(p_value(source, source.conditioned(rows.take([0]), rows.take(given)).snps))
    return np.array(found)


@pytest.mark.parametrize("gap", ["variants", "groups", "cells", "traits"])
def test_a_strong_snp_leaves_no_second_signal(gap):
    source = study(gap)
    for given in ([1], [1, 2]):
        assert_level([p_values(source, given)], (0.1, 0.01), f"{gap}; {given}", n_finite=N_GENES)


def test_nor_after_conditioning_by_hand():
    source, found = study("variants"), []
    for first in FIRSTS:
        source.conditions = source.panel.read(np.array([first + 1]), False)
        rows = source.read(region(first, first + 2)).rows
        left = source.conditioned(rows.take([0]), rows.take([1])).snps
        found.append((p_value(source, rows), p_value(source, left)))
    for label, own in zip(("by hand", "and searched"), np.transpose(found), strict=True):
        assert_level([own], (0.1, 0.01), label, n_finite=N_GENES)


@pytest.mark.parametrize("gap", ["variants", "traits"])
def test_a_true_second_signal_is_found(gap):
    """It is as strong as the first. The allowance costs power, but most must still be found."""
    assert np.mean(p_values(study(gap, second=0.15), [1]) < 1e-3) > 0.5


@pytest.mark.parametrize("gap", ["none", "variants"])
def test_only_rows_that_change_are_kept_from_those_of_the_last_release(gap):
    source = study(gap)
    assert not source.is_revised
    source.conditions = source.panel.read(np.array([1]), False)
    assert source.is_revised == (gap != "none")
