"""Signals from summary statistics, with real LD and a panel of other people."""

import numpy as np
import pytest

import gwas_brrr
from tests.support.data import InMemory
from tests.support.summaries import chance_z, named, z_frame

pytestmark = pytest.mark.statistical

N_TRAITS, N_SNPS = 10, 300
CORRELATION = 0.5 + 0.5 * np.eye(N_TRAITS)


@pytest.fixture(scope="module")
def europeans(shared):
    genotypes = gwas_brrr.read_plink(shared / "data/eur_chr22/geno")
    return np.asarray(genotypes), genotypes.variants


class Locus:
    """The study has the LD of all 378 people, and the panel is 300 draws from them."""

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
    counts = np.array([len(one) for one in results])
    flagged = sum("yes" in one.get("ld_mismatch", ()).tolist() for one in results if len(one))
    right, more = np.sum(counts == n_expected), np.sum(counts > n_expected)
    print(f"\n{label}: {len(counts)} loci, {right} right, {more} with more, {flagged} flagged")
    print(f"  at most {counts.max()} signals")
    return right / len(counts), more / len(counts), flagged / len(counts)


@pytest.mark.parametrize("strength", [10, 60])
def test_one_causal_snp_is_one_signal(strength, europeans, full):
    rng = np.random.default_rng(strength)
    results = [Locus(rng, europeans, [strength]).signals() for _ in range(200 if full else 4)]
    right, _, flagged = tally(f"one SNP with z = {strength}", results, 1)
    assert right >= 0.97
    assert flagged <= 0.03


def test_two_causal_snps_are_two_signals(europeans, full):
    rng = np.random.default_rng(1)
    results = [Locus(rng, europeans, [20, 12]).signals() for _ in range(200 if full else 4)]
    right, more, flagged = tally("two SNPs with z = 20 and 12", results, 2)
    assert right >= 0.7
    assert more <= 0.03
    assert flagged <= 0.05


@pytest.mark.parametrize("fault", ["alleles", "panel"])
def test_contradicted_ld_is_flagged_and_not_split(fault, europeans, full):
    """A fifth of the SNPs have the wrong sign, or the panel has the LD of another place."""
    rng, results = np.random.default_rng(2), []
    while len(results) < (200 if full else 4):
        locus = Locus(rng, europeans, [30])
        if np.sum(locus.ld[locus.causal[0]] ** 2 > 0.5) < 10:
            continue
        if fault == "alleles":
            locus.z[rng.random(N_SNPS) < 0.2] *= -1
        else:
            locus.panel = Locus(rng, europeans, [0]).panel
        results.append(locus.signals())
    right, _, flagged = tally(f"wrong {fault}", results, 1)
    assert right >= 0.75
    assert flagged >= 0.75
