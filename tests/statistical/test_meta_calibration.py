"""The level and power of meta-analyses of three simulated cohorts."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gwas_brrr
from gwas_brrr.assoc import scan
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.options.data import DataOptions
from gwas_brrr.parallel import stream
from gwas_brrr.results.rows import p_columns
from gwas_brrr.stats.by_variant.tests import Columns, VariantTests
from gwas_brrr.stats.null_model import NullModel
from gwas_brrr.sumstats.panel import GenotypePanel
from gwas_brrr.variants.regions import Region
from tests.support import stand_ins
from tests.support.cohorts import matched_cohort, meta_source
from tests.support.data import InMemory
from tests.support.logs import warnings_in
from tests.support.nulls import assert_level, assert_share
from tests.support.ugly import with_sums_and_ratios

pytestmark = [pytest.mark.statistical, pytest.mark.slow]

SIZES, N_PANEL, GENE = (900, 600, 500), 300, 5
STARTS = np.cumsum([N_PANEL, *SIZES])
PARTS = [slice(*ends) for ends in pairwise(STARTS)]
# What the cohorts lack, and what else is hard.
GAPS = (
    "none", "traits", "variants", "both", "both, estimated", "both, sums and ratios", "cells",
    "polygenic", "in-sample",
)  # fmt: skip


def pytest_generate_tests(metafunc):
    if "gap" in metafunc.fixturenames:
        metafunc.parametrize("gap", GAPS if metafunc.config.getoption("--full") else ["both"])


@pytest.fixture(scope="module")
def nmr(shared_if_full):
    return stand_ins.trait_correlation(shared_if_full)


def genes_in_ld(rng, n_genes, least=0.05):
    """Independent genes, whose neighbouring SNPs share a haplotype's draw with chance 0.8."""
    shape = GENE, n_genes, STARTS[-1]
    frequencies = rng.uniform(least, 0.5, (n_genes, 1)) * rng.uniform(0.8, 1, (GENE, n_genes, 1))
    counts = np.zeros(shape, dtype=np.float32)
    for _ in range(2):
        draws = rng.random(shape, dtype=np.float32)
        for j in range(1, GENE):
            np.copyto(draws[j], draws[j - 1], where=rng.random(shape[1:], dtype=np.float32) < 0.8)
        counts += draws < frequencies
    return counts.T.reshape(STARTS[-1], -1)


def drawn_traits(rng, nmr, n_traits):
    chosen = rng.choice(len(nmr), n_traits, replace=False)
    root = np.linalg.cholesky(nmr[np.ix_(chosen, chosen)])
    return rng.standard_normal((STARTS[-1], n_traits)) @ root.T, root


def results_kept(rng, gap, n_snps, n_traits):
    """The second and third cohorts each lack their own third of the traits, or of the SNPs."""
    has = np.ones((3, n_snps, n_traits), dtype=bool)
    for own in has[1:]:
        if gap.startswith(("traits", "both")):
            own[:, rng.permutation(n_traits)[: n_traits // 3]] = False
        if gap.startswith(("variants", "both")):
            own[rng.random(n_snps) < 1 / 3] = False
    return has & (rng.random(has.shape) > (0.1 if gap == "cells" else 0))


def scanned(source, genes):
    """Return the p-values of these genes, and of the first SNP of each, which are independent."""
    settings = ModelSettings(n_chains=1, n_iter=200)
    suite = source.suite(lambda: NullModel.sample(source.traits, settings, stream(0), 1))
    rows, columns = [], []
    for gene in genes:
        region = source.read(Region("", "1", 1, 1, np.arange(GENE) + gene * GENE, "1")).statistics
        rows.append(p_columns(suite.run(region).p))
        columns.append(Columns(region, None, np.zeros(1, dtype=int)))
    table = pd.DataFrame(rows)[[f"p_{test}" for test in ("omnibus", *suite.tests)]]
    names = [f"variant's {test}" for test in ("p_value", "p_one_snp", "p_lm", "p_cca")]
    return table.join(pd.DataFrame(np.exp(VariantTests(suite).run(columns).log_p), columns=names))


def test_level(gap, nmr, full, caplog):
    """Polygenic traits owe half of their variance to a fifth of the genes, which are not tested."""
    rng, tables = np.random.default_rng(GAPS.index(gap)), []
    n_traits, n_genes, n_tested = (100, 2500, 2000) if full else (40, 800, 800)
    counts, is_own = genes_in_ld(rng, n_genes, 0.02), gap == "in-sample"
    panel = GenotypePanel(InMemory(counts[N_PANEL:] if is_own else counts[:N_PANEL]), DataOptions())
    for _ in range(10 if full else 1):
        traits, root = drawn_traits(rng, nmr, n_traits)
        if "ratios" in gap:
            traits = with_sums_and_ratios(traits[:, : n_traits // 2])
        for part in PARTS:  # Covariates leave each cohort's traits another variance.
            scores = stats.norm.ppf(
                (stats.rankdata(traits[part], axis=0) - 0.5) / len(traits[part])
            )
            traits[part] = scores * rng.uniform(0.9, 1.1, traits.shape[1])
        if gap == "polygenic":
            causal = counts[:, n_tested * GENE :: GENE]
            effects = rng.standard_normal((causal.shape[1], n_traits)) @ root.T
            traits += causal / causal.std(axis=0) @ effects / np.sqrt(len(effects))
        has, is_exact = results_kept(rng, gap, counts.shape[1], traits.shape[1]), "estim" not in gap
        matched = [
            matched_cohort(name, counts[part], traits[part], own, panel, is_exact, is_own)
            for name, part, own in zip("abc", PARTS, has, strict=True)
        ]
        tables.append(scanned(meta_source(matched, panel, is_own), range(n_tested)))
    assert "share" not in warnings_in(caplog)
    levels = (0.01, 1e-3) if full else (0.05, 0.01)
    for test in tables[0]:
        p_values = [table[test] for table in tables]
        assert_level(p_values, levels, f"{gap}; {test}", n_finite=n_tested)
    if gap in ("none", "both", "polygenic"):
        assert np.mean(pd.concat(tables)["p_omnibus"] < levels[0]) > 0.2 * levels[0]


def gene_table(n_genes):
    starts = np.arange(n_genes) * GENE + 1
    return pd.DataFrame({"region": starts, "chrom": 1, "start": starts, "end": starts + GENE - 1})


def planted(rng, counts, traits, root, gene):
    """Move a gene's SNPs along a factor, or one SNP along a factor, or one SNP one trait."""
    values, vectors = np.linalg.eigh(root @ root.T)
    direction = vectors[:, -3:] * np.sqrt(values[-3:]) @ stats.uniform_direction(3).rvs(1, rng)[0]
    x = counts[:, gene * GENE : (gene + 1) * GENE]
    x = x @ rng.standard_normal(GENE) if gene % 3 == 0 else x[:, rng.integers(GENE)]
    if gene % 3 == 2:  # Other traits predict much of this one, so its effect must be smaller.
        trait = rng.integers(len(root))
        direction = np.eye(len(root))[trait] / np.linalg.norm(np.linalg.inv(root)[:, trait]) * 1.5
    noncentrality = np.exp(rng.uniform(np.log(10), np.log(200)))
    traits += np.outer(stats.zscore(x), direction) * np.sqrt(noncentrality / sum(SIZES))


def significant(counts, traits, genes, **options):
    genotypes = InMemory(counts)
    if traits is not None:
        traits = pd.DataFrame(traits, genotypes.samples["iid"]).add_prefix("t")
    quick = {"threads": 1, "permutations": 0, "iterations": 200, "chains": 1}
    table = gwas_brrr.scan(genotypes, traits, genes, **quick, **options)
    return set(table["start"][table["p_omnibus"] < 0.05 / len(genes)] // GENE)


def test_three_parts_find_the_genes_of_the_whole(nmr, full, tmp_path, monkeypatch):
    """Each part is scanned and written by the product. Many effects lie near the threshold.

    Effects of several SNPs can cancel in each one's z-score, which only the study's own LD undoes.
    """
    monkeypatch.setattr(scan, "_signals", lambda *_: [])  # They would take most of the time.
    rng, found = np.random.default_rng(0), defaultdict(list)
    n_traits, n_genes, n_planted = (100, 90, 60) if full else (10, 40, 24)
    for replicate in range(6 if full else 1):
        counts, (traits, root) = genes_in_ld(rng, n_genes), drawn_traits(rng, nmr, n_traits)
        for gene in range(n_planted):
            planted(rng, counts, traits, root, gene)
        genes, folders = gene_table(n_genes), [tmp_path / f"{name}{replicate}" for name in "abc"]
        for part, folder in zip(PARTS, folders, strict=True):
            significant(counts[part], traits[part], genes, write_sumstats=folder)
        with_panel = significant(counts[:N_PANEL], None, genes, sumstats=folders)
        with_own = significant(counts[N_PANEL:], None, genes, sumstats=folders, ld_in_sample=True)
        for gene in significant(counts[N_PANEL:], traits[N_PANEL:], genes):
            found["in-sample"].append(gene in with_own)
            found["panel, one SNP" if gene % 3 else "panel, several"].append(gene in with_panel)
    several = found["panel, several"]
    print(f"\npanel, several SNPs: {sum(several)} of {len(several)}")
    for case in ("panel, one SNP", "in-sample"):
        assert_share(case, found[case], 0.92, floor=0.9)


def test_a_strong_snp_leaves_no_second_signal(nmr, full):
    """Its neighbours rest on other cohorts, so their noise does not cancel as the LD says."""
    rng, p_values, n_traits = np.random.default_rng(0), [], 30
    for _ in range(40 if full else 2):
        counts, (traits, root) = genes_in_ld(rng, 100, 0.2), drawn_traits(rng, nmr, n_traits)
        panel = GenotypePanel(InMemory(counts[:N_PANEL]), DataOptions())
        causal = stats.zscore(counts[:, 2::GENE])
        traits += causal @ rng.standard_normal((100, n_traits)) @ root.T * 0.1
        has = results_kept(rng, "both", counts.shape[1], n_traits)
        matched = [
            matched_cohort(name, counts[part], traits[part], own, panel)
            for name, part, own in zip("abc", PARTS, has, strict=True)
        ]
        source, own = meta_source(matched, panel), []
        for gene in range(100):
            rows = source.read(Region("", "1", 1, 1, np.arange(GENE) + gene * GENE, "1")).rows
            left = source.conditioned(rows.take([1, 3]), rows.take([2]))
            z = left.snps.cross * np.sqrt(source.traits.dof / left.squares)[:, None]
            rank = source.traits.cca_rank
            own += stats.chi2.sf(np.sum(z[:, :rank] ** 2, axis=1), rank).tolist()
        p_values.append(own)
    levels = (0.01, 1e-3) if full else (0.2, 0.05)
    assert_level(p_values, levels, "given the causal SNP", n_finite=200)
