"""Signals from summary statistics, with a panel of other people.

The rates are those of docs/validation.md, with 0.995 where it has 200 of 200.
"""

import numpy as np
import pytest

import gwas_brrr
from tests.support import stand_ins
from tests.support.data import InMemory
from tests.support.nulls import assert_share
from tests.support.summaries import chance_z, named, z_frame

pytestmark = [pytest.mark.statistical, pytest.mark.slow]

N_TRAITS, N_SNPS = 10, 300
CORRELATION = 0.5 + 0.5 * np.eye(N_TRAITS)


def counts_and_variants(shared):
    genotypes = stand_ins.people(shared, "eur_chr22")
    return np.asarray(genotypes), genotypes.variants


@pytest.fixture(scope="module")
def europeans(shared_if_full):
    return counts_and_variants(shared_if_full)


class Locus:
    """The study has the LD of all the people, and the panel is 300 draws from them."""

    def __init__(self, rng, europeans, strengths):
        counts, variants = europeans
        snps = np.flatnonzero(np.abs(counts.mean(axis=0) - 1) < 0.94)
        snps = snps[rng.integers(len(snps) - N_SNPS) :][:N_SNPS]
        self.variants, study = variants.iloc[snps].reset_index(drop=True), counts[:, snps]
        self.panel, self.ld = study[rng.integers(len(study), size=300)], np.corrcoef(study.T)
        self.causal = [rng.integers(100, 200)]
        if len(strengths) > 1:
            near = np.arange(self.causal[0] - 30, self.causal[0] + 30)
            self.causal.append(rng.choice(near[self.ld[self.causal[0], near] ** 2 < 0.2]))
        effects = 1 + 0.5 * rng.standard_normal((len(strengths), N_TRAITS))
        effects *= np.array(strengths)[:, None] / np.abs(effects).max(axis=1, keepdims=True)
        self.z = chance_z(rng, study, CORRELATION, N_SNPS) + self.ld[:, self.causal] @ effects

    def signals(self):
        panel = InMemory(self.panel)
        panel.variants = self.variants
        given = {"trait_correlation": named(CORRELATION), "sample_size": 100_000, "threads": 1}
        frame = z_frame(self.z, self.variants)
        found = gwas_brrr.scan_signals(panel, sumstats=frame, tile_kb=50, **given).signals
        return found[found["p_conditional"] < 2.5e-6]  # A genome's threshold


def tally(label, results, n_expected):
    """Return, by locus, whether it has the right number of signals, more, and a flag."""
    counts = np.array([len(one) for one in results])
    flagged = np.array([len(one) > 0 and "yes" in one["ld_mismatch"].tolist() for one in results])
    more = counts > n_expected
    print(f"\n{label}: {more.sum()} with more, {flagged.sum()} flagged; at most {counts.max()}")
    return counts == n_expected, more, flagged


@pytest.mark.parametrize("strength", [10, 60])
def test_one_causal_snp_is_one_signal(strength, europeans, full):
    rng = np.random.default_rng(strength)
    results = [Locus(rng, europeans, [strength]).signals() for _ in range(200 if full else 20)]
    right, _, flagged = tally(f"one SNP with z = {strength}", results, 1)
    assert_share("one signal", right, 0.995)
    assert_share("no flag", ~flagged, 0.995)


def test_two_causal_snps_are_two_signals(europeans, full):
    rng = np.random.default_rng(1)
    results = [Locus(rng, europeans, [20, 12]).signals() for _ in range(200 if full else 20)]
    right, more, flagged = tally("two SNPs with z = 20 and 12", results, 2)
    assert_share("two signals", right, 0.985)
    assert_share("no more", ~more, 0.995)
    assert_share("no flag", ~flagged, 0.995)


@pytest.mark.parametrize(
    ("fault", "right_rate", "flag_rate"), [("alleles", 0.995, 0.995), ("panel", 0.93, 0.97)]
)
def test_contradicted_ld_is_flagged_and_not_split(fault, right_rate, flag_rate, shared, full):
    """A fifth of the SNPs have the wrong sign, or the panel has the LD of another place.

    It takes real LD, in which a SNP can have ten close proxies.
    """
    rng, results, europeans = np.random.default_rng(2), [], counts_and_variants(shared)
    while len(results) < (200 if full else 20):
        locus = Locus(rng, europeans, [30])
        if np.sum(locus.ld[locus.causal[0]] ** 2 > 0.5) < 10:
            continue
        if fault == "alleles":
            locus.z[rng.random(N_SNPS) < 0.2] *= -1
        else:
            locus.panel = Locus(rng, europeans, [0]).panel
        results.append(locus.signals())
    right, _, flagged = tally(f"wrong {fault}", results, 1)
    assert_share("one signal", right, right_rate)
    assert_share("flagged", flagged, flag_rate)
