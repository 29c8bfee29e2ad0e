"""The level of the tests on summary statistics, with a panel of other people."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import chdtri

import gwas_brrr
from gwas_brrr.options.data import DataOptions
from gwas_brrr.results.rows import p_columns
from gwas_brrr.sources.summary import SummarySources
from gwas_brrr.stats.suite import Suite
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.panel import GenotypePanel
from gwas_brrr.variants.regions import Region
from tests.support import stand_ins
from tests.support.data import InMemory
from tests.support.nulls import INDEPENDENT, assert_levels, ld_dispersion
from tests.support.summaries import chance_z, meta_analysis, named, t_statistics, z_frame

pytestmark = pytest.mark.statistical

TESTS = ("omnibus", "multi_snp", "one_snp", "lm", "cca", "combined")
GENE, HIGHEST = 20, 1e-3  # SNPs; the largest p-value that is counted
UGLY = ("250 NMR traits in 1,887", "sums and ratios", "3 of 20 traits 97% zeros")
# Each cohort's share of the samples, and the chance that it lacks a SNP in half of the traits.
LOSSES = {
    "one cohort": ([0.75, 0.25], 0.03),
    "at most SNPs": ([0.75, 0.25], 0.6),
    "a small cohort, rounded": ([0.95, 0.05], 0.1),
    "five cohorts": ([0.6, 0.15, 0.1, 0.08, 0.04, 0.03], 0.05),
}
# The cases of the long form, and of the quick one.
CASES = {
    "design": (list(product((30, 100), (1.0, 0.5, 0.0), (False, True))), [(100, 1.0, True)]),
    "loss": (list(product((30, 100), LOSSES)), [(30, "one cohort")]),
    "ugliness": (list(product(UGLY, ("panel", "in-sample"))), [(UGLY[1], "in-sample")]),
}


def pytest_generate_tests(metafunc):
    for name in CASES.keys() & set(metafunc.fixturenames):
        metafunc.parametrize(name, CASES[name][not metafunc.config.getoption("--full")], ids=str)


@pytest.fixture(scope="module")
def europeans(shared_if_full):
    return np.asarray(stand_ins.people(shared_if_full, "eur_chr22"))


@pytest.fixture(scope="module")
def nmr(shared_if_full):
    return stand_ins.trait_correlation(shared_if_full)


@pytest.fixture(scope="module")
def dispersion(europeans, full):
    if not full:
        return INDEPENDENT
    return ld_dispersion(europeans, np.arange(europeans.shape[1]) // GENE)


def study_and_panel(rng, people, n_panel, is_real):
    """A panel of 200 is other people than those who give the study its LD. A larger one is drawn
    from them with replacement, as from a population."""
    order = rng.permutation(len(people))
    study, panel = people[order[200:]], people[order[:200]]
    if n_panel > 200:
        study, panel = people, people[rng.integers(len(people), size=n_panel)]
    frequencies = panel.mean(axis=0) / 2
    snps = np.flatnonzero((np.abs(frequencies - 0.5) < 0.49) & (study.std(axis=0) > 0))
    if not is_real:  # Whole blocks of LD are kept, so that genes stay independent.
        snps = snps[np.bincount(snps // GENE)[snps // GENE] == GENE]
    snps = snps[: len(snps) // 100 * 100]
    return study[:, snps], panel[:, snps]


class NullGenes:
    """Runs the scan's tests on those genes whose scores show that they may be below HIGHEST.

    The others get a p-value of 1.
    """

    def __init__(self, panel):
        self.panel = GenotypePanel(InMemory(panel), DataOptions())
        self.frequencies = panel.mean(axis=0, dtype=float) / 2
        x = (panel - panel.mean(axis=0)).T.reshape(-1, GENE, len(panel))
        grams = x @ x.transpose(0, 2, 1)
        grams /= np.trace(grams, axis1=1, axis2=2)[:, None, None]
        self.shares, self.typical = np.einsum("gjj->gj", grams), np.sum(grams**2, axis=(1, 2))

    def fit(self, z, n_samples, correlation=None, shares=None):
        n_traits = z.shape[1]
        shares = np.full(z.shape, 100) if shares is None else shares
        summaries = MatchedSummaries(
            tuple(named(np.eye(n_traits))),
            (z * (shares > 0)).T.astype(np.float32),
            shares.T.astype(np.uint8),
            np.full(n_traits, float(n_samples)),
            n_samples,
            self.frequencies,
        )
        self.source = SummarySources.prepare(summaries, self.panel, correlation, False, None).only
        self.suite = Suite(self.source.traits, has_panel_ld=True)

    def p_values(self, z, genes, screens=True):
        self.source.summaries.z[:] = z.T * (self.source.summaries.shares > 0)
        rows, chosen = [], genes
        if screens:  # The first is always tested, so that NaN shows.
            chosen = np.union1d(genes[self.may_reach(z)[genes]], genes[:1])
        for gene in chosen:
            region = Region("", "1", 1, 1, np.arange(GENE) + gene * GENE, "1")
            rows.append(p_columns(self.suite.run(self.source.read(region).statistics).p))
        table = pd.DataFrame(rows, chosen, [f"p_{test}" for test in TESTS], dtype=float)
        return table.reindex(genes, fill_value=1.0)

    def may_reach(self, z):
        traits, one_snp = self.source.traits, self.suite.tests["one_snp"]
        squares = (z @ traits.to_directions) ** 2 * traits.dof
        weights = self.suite.tests["multi_snp"].weights(self.typical)
        by_gene = np.einsum("gj,gjs->gs", self.shares, squares.reshape(-1, GENE, z.shape[1]))
        spread = np.sqrt(2 * self.typical * np.sum(weights**2, axis=1))
        reaches = np.sum((by_gene - 1) * weights, axis=1) > 2.8 * spread  # Its skew is positive.
        levels = 2 * HIGHEST * np.arange(1, GENE + 1) / GENE
        single = one_snp.tails(squares @ one_snp.weights).reshape(-1, GENE)
        reaches |= (np.sort(single) < levels).any(axis=1)
        for scores, dof in (
            (squares[:, : traits.cca_rank].sum(axis=1), traits.cca_rank),
            (z**2, 1),
        ):
            descending = np.sort(scores.reshape(len(reaches), -1))[:, ::-1]
            count = descending.shape[1]
            reaches |= (descending > chdtri(dof, levels[-1] * np.arange(1, count + 1) / count)).any(
                1
            )
        return reaches


def polygenic(rng, study, correlation):
    """Effects on the first half of the SNPs: everywhere along three factors, and at five loci."""
    values, vectors = np.linalg.eigh(correlation)
    factors = vectors[:, -3:] * np.sqrt(values[-3:])
    z = chance_z(rng, study, 0.8 * factors @ factors.T + 1e-4 * np.eye(len(values)))
    for snp in rng.integers(100, study.shape[1] // 2 - 100, size=5):
        r = np.corrcoef(study[:, snp - 100 : snp + 100].T)[100]
        z[snp - 100 : snp + 100] += np.outer(r, 12 * factors @ rng.standard_normal(3))
    z[study.shape[1] // 2 :] = 0
    return z


@pytest.mark.slow
def test_level_with_a_panel_and_an_estimated_correlation(design, europeans, nmr, dispersion, full):
    """Further draws of the z-scores are tested with the first one's estimate, which is harder on it
    than a scan is. The short form tests every gene, and so checks the long form's screen."""
    n_traits, overlap, is_polygenic = design
    rng = np.random.default_rng([n_traits, int(2 * overlap), is_polygenic])
    tables, largest_z = [], 0.0
    for n_panel in (200, 300, 400) * 8 if full else (200,):
        chosen = rng.choice(len(nmr), n_traits, replace=False)
        correlation = nmr[np.ix_(chosen, chosen)]
        covariance = overlap * correlation + (1 - overlap) * np.eye(n_traits)
        study, panel = study_and_panel(rng, europeans, n_panel, full)
        genes, every = NullGenes(panel), np.arange(panel.shape[1] // GENE)
        z = chance_z(rng, study, covariance)
        if is_polygenic:
            z += polygenic(rng, study, correlation)
        genes.fit(z, 50_000)
        tested = every[len(every) // 2 + 1 :] if is_polygenic else every
        for _ in range(11 if full else 3):
            tables.append(genes.p_values(z, tested, screens=full))
            assert genes.may_reach(z)[tested][tables[-1].min(axis=1) < HIGHEST].all()
            largest_z = max(largest_z, np.abs(z.reshape(len(every), -1)[tested]).max())
            z, tested = chance_z(rng, study, covariance), every
    kind = "polygenic" if is_polygenic else "null"
    label = f"{n_traits} traits, overlap {overlap}, {kind}"
    levels = (HIGHEST, 1e-4) if full else (0.05, 0.01, 1e-3, 1e-4)
    least = 2 * stats.norm.sf(largest_z) * GENE * n_traits  # Bonferroni's p-value for its gene
    bounds = {"n_finite": 300, "dispersion": dispersion, "exact_least": least}
    assert_levels(tables, label, levels, TESTS, **bounds)


@pytest.mark.slow
def test_level_when_traits_lack_snps_or_samples(europeans, nmr, dispersion, full):
    """A tenth of the cells are missing, and a fifth rest on 60% to 95% of the trait's samples."""
    rng = np.random.default_rng(1)
    correlation, tables = nmr[20:50, 20:50], []
    for _ in range(40 if full else 2):
        study, panel = study_and_panel(rng, europeans[:, : 16_000 if full else 10_000], 200, full)
        draws = rng.random((panel.shape[1], 30))
        shares = np.where(draws < 0.3, rng.integers(60, 96, draws.shape), 100) * (draws > 0.1)
        shares[::2] = 100
        z = np.sqrt(shares / 100) * chance_z(rng, study, correlation)
        z += np.sqrt(1 - shares / 100) * rng.standard_normal(z.shape)
        genes = NullGenes(panel)
        genes.fit(z, 50_000, shares=shares)
        tables.append(genes.p_values(z, np.arange(len(z) // GENE), screens=False))
    assert_levels(tables, "uneven samples", tests=TESTS, n_finite=400, dispersion=dispersion)


@pytest.mark.slow
def test_level_of_a_meta_analysis_without_sample_sizes(loss, nmr, full):
    n_traits, (weights, chance) = loss[0], LOSSES[loss[1]]
    rng, n_snps, scans = np.random.default_rng(3), 16_000 if full else 8000, []
    starts = np.arange(1, n_snps, 4)
    regions = pd.DataFrame({"region": starts, "chrom": 1, "start": starts, "end": starts + 3})
    for _ in range(10 if full else 1):
        chosen = rng.choice(len(nmr), n_traits, replace=False)
        people = InMemory(rng.binomial(2, rng.uniform(0.05, 0.5, n_snps), (300, n_snps)))
        lacks = rng.random((len(weights), n_snps, 1)) < chance
        has_snp = ~(lacks & (rng.random((len(weights), 1, n_traits)) < 0.5))
        has_snp[0] = True
        correlation = nmr[np.ix_(chosen, chosen)]
        tables, _ = meta_analysis(rng, people, correlation, np.array(weights), has_snp, 400_000)
        if "rounded" in loss[1]:
            tables = {t: rows.round({"Effect": 4, "StdErr": 4}) for t, rows in tables.items()}
        scans.append(
            gwas_brrr.scan_summary(tables, people, regions, sample_size=400_000, threads=1)
        )
    label = f"{n_traits} traits, {loss[1]}"
    assert_levels(scans, label, (0.05, 0.01, 1e-3), TESTS, n_finite=len(regions))


@pytest.mark.slow
def test_level_on_ugly_traits(ugliness, panel, full):
    """Regressions of rank-normalised traits on SNPs of which half have a frequency under 5%."""
    name, in_sample = ugliness[0], ugliness[1] == "in-sample"
    rng, tables = np.random.default_rng(2), []
    ranks = stats.rankdata(panel(name, rng), axis=0, nan_policy="omit")
    traits = np.nan_to_num(stats.norm.ppf((ranks - 0.5) / np.isfinite(ranks).sum(axis=0)))
    n_snps, size = 30_000 if full else 6000, 6
    starts = np.arange(1, n_snps, size)
    regions = pd.DataFrame(
        {"region": starts, "chrom": 1, "start": starts, "end": starts + size - 1}
    )
    for _ in range(4 if full else 1):
        frequencies = np.geomspace(0.01, 0.3, n_snps, dtype=np.float32)[rng.permutation(n_snps)]
        draws = rng.random((len(traits) + 300, n_snps), dtype=np.float32)
        counts = (draws < frequencies**2).astype(np.float32) + (draws < 1 - (1 - frequencies) ** 2)
        study = counts[300:]
        people = InMemory(study if in_sample else counts[:300])
        frame = z_frame(t_statistics(study, traits.astype(np.float32)), people.variants)
        given = {"sample_size": len(traits), "ld_in_sample": in_sample, "threads": 1}
        if in_sample:  # The hardest case: nothing is damped or left out without evidence.
            given |= {"trait_correlation": named(np.corrcoef(traits.T)), "iterations": 200}
        tables.append(gwas_brrr.scan_signals(people, None, regions, sumstats=frame, **given).table)
    assert_levels(tables, ", ".join(ugliness), tests=TESTS, n_finite=len(regions))
