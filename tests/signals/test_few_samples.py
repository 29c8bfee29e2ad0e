"""A few outlying or miscalled samples do not change the signals. The truth is what was planted."""

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.stats.outliers import are_twins, outlying
from tests.support.data import InMemory

N, CAUSAL = 500, 15
QUICK = {"permutations": 0, "chains": 1, "iterations": 100, "threads": 1}
FORMS = {  # The effect; the markers with four wrong calls each; whether those samples lie far out.
    "clean": (0.5, [], False),
    "twin with outliers": (0.5, [16], True),
    "neighbour with outliers": (0.5, [17], True),
    "large effect": (4, [15], False),
    "large effect and twin": (4, [15, 16], False),
}


def cross(rng, form):
    """An F2 with markers 1 cM apart, and 12 traits with two factors. One marker is causal."""
    effect, miscalled, lie_out = FORMS[form]
    gametes = rng.integers(2, size=(2, N, 1)) + np.cumsum(rng.random((2, N, 30)) < 0.01, axis=2)
    counts, loadings = (gametes % 2).sum(axis=0).astype(float), rng.normal(size=(2, 12))
    factors = rng.normal(size=(N, 2)) + np.outer(counts[:, CAUSAL], [effect, 0])
    bad = rng.choice(np.flatnonzero(counts[:, CAUSAL] == 0), (2, 4), replace=False)
    if "twin" in form:
        counts[:, 16] = counts[:, CAUSAL]
    for marker, samples in zip(miscalled, bad, strict=False):
        counts[samples, marker] = 2
    factors[bad[0], 0] += 9 * lie_out
    return InMemory(counts), factors @ loadings + 0.3 * rng.normal(size=(N, 12))


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["none", "rint"])
@pytest.mark.parametrize("form", FORMS)
def test_one_marker_is_one_signal_whose_credible_set_holds_it(form, transform, full):
    rng, is_right, sizes = np.random.default_rng(1), [], []
    for _ in range(100 if full else 5):
        options = QUICK | {"tile_kb": 0.01, "transform": transform}
        signals = gwas_brrr.scan_signals(*cross(rng, form), **options).signals
        assert (signals["p_conditional"] < 0.05 / 3).all()
        credible = signals["credible_snps"][0].split(",")
        is_right.append(len(signals) == 1 and f"rs{CAUSAL}" in credible)
        sizes.append(len(credible))
    print(f"\n{form}, {transform}: {np.mean(is_right):.0%}; median size {np.median(sizes):g}")
    assert np.mean(is_right) >= (0.9 if full else 0.8)
    assert np.median(sizes) < 10


def test_a_rare_allele_of_large_effect_is_a_signal_and_not_outliers():
    rng = np.random.default_rng(2)
    counts = rng.binomial(2, 0.3, (N, 20)).astype(float)
    counts[:, 7] = np.arange(N) < 8
    traits = rng.normal(size=(N, 3)) + np.outer(counts[:, [3, 7]] @ [0.8, 6], [1, 0, 0])
    options = QUICK | {"tile_kb": 1, "transform": "none", "maf": 0}
    signals = gwas_brrr.scan_signals(InMemory(counts), traits, **options).signals
    assert sorted(signals["credible_snps"]) == ["rs3", "rs7"]


def test_a_gene_that_two_later_ones_explain_is_no_signal():
    """The first gene's variants are on the haplotypes of two causal genes, and so it leads."""
    rng = np.random.default_rng(3)
    counts = np.zeros((3000, 120))
    counts[:, 40:68], counts[:, 80:108] = np.hsplit(
        np.arange(3000)[:, None] // 6 == np.arange(56), 2
    )
    counts[:, :20], counts[:, 20:40] = counts[:, 40:60], counts[:, 80:100]
    traits = rng.normal(size=(3000, 3)) + np.outer(counts[:, 40:].sum(axis=1), [2, 2, 0])
    options = QUICK | {"tile_kb": 0.04, "rare": True, "weights": "flat", "max_maf": 0.05}
    table, signals, *_ = gwas_brrr.scan_signals(InMemory(counts), traits, **options)
    assert table.loc[table["p_omnibus"].idxmin(), "start"] == 1
    assert sorted(signals["lead_region"]) == ["1:41-80", "1:81-120"]
    assert table["signal"].notna().all()


def test_outliers_are_few_and_far():
    studies = np.random.default_rng(4).normal(size=(300, 2000))
    assert np.mean([len(outlying(values**2)) for values in studies]) < 0.15  # 0.1 by design
    studies[0, :3] = 7
    assert outlying(studies[0] ** 2)[:3].tolist() == [0, 1, 2]
    assert not len(outlying((np.arange(2000) < 30) + 1e-4))  # the cases of a rare disease


def test_twins_differ_in_few_calls_and_share_their_carriers():
    snp = np.random.default_rng(5).binomial(2, 0.4, 1000).astype(np.float32)
    others = np.array([snp, 2 - snp, snp, snp])
    others[:2, :5] = (others[:2, :5] + 1) % 3
    others[2, :6] = (snp[:6] + 1) % 3
    others[3, :100] = np.nan
    assert are_twins(others, snp).tolist() == [True, True, False, True]
    singletons = np.eye(2, 1000, dtype=np.float32)
    assert are_twins(singletons, singletons[0]).tolist() == [True, False]
