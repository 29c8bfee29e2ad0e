"""The level and power of meta-analyses of three simulated cohorts."""

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.options.data import DataOptions
from gwas_brrr.results.rows import p_columns
from gwas_brrr.stats.by_variant.tests import Columns, VariantTests
from gwas_brrr.stats.suite import Suite
from gwas_brrr.sumstats.panel import GenotypePanel
from gwas_brrr.variants.regions import Region
from tests.support import stand_ins
from tests.support.cohorts import cohort_tables, matched_cohort, meta_source, write_folder
from tests.support.data import InMemory
from tests.support.logs import warnings_in
from tests.support.nulls import assert_level, assert_share

pytestmark = [pytest.mark.statistical, pytest.mark.slow]

SIZES, N_PANEL, GENE = (900, 600, 500), 300, 5
STARTS = np.cumsum([N_PANEL, *SIZES])
PARTS = [slice(*ends) for ends in zip(STARTS, STARTS[1:], strict=False)]
GAPS = ("none", "traits", "variants", "both", "both, estimated", "cells", "polygenic")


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
    suite, rows, columns = Suite(source.traits, has_panel_ld=True), [], []
    for gene in genes:
        region = source.read(Region("", "1", 1, 1, np.arange(GENE) + gene * GENE, "1")).statistics
        rows.append(p_columns(suite.run(region).p))
        columns.append(Columns(region, None, np.zeros(1, dtype=int)))
    table = pd.DataFrame(rows)[[f"p_{t}" for t in ("omnibus", "multi_snp", "one_snp", "lm", "cca")]]
    names = [f"variant's {test}" for test in ("p_value", "p_one_snp", "p_lm", "p_cca")]
    return table.join(pd.DataFrame(np.exp(VariantTests(suite).run(columns).log_p), columns=names))


def test_level(gap, nmr, full, caplog):
    """Polygenic traits owe half of their variance to a fifth of the genes, which are not tested."""
    rng, tables = np.random.default_rng(GAPS.index(gap)), []
    n_traits, n_genes, n_tested = (100, 2500, 2000) if full else (40, 800, 800)
    counts = genes_in_ld(rng, n_genes)
    panel = GenotypePanel(InMemory(counts[:N_PANEL]), DataOptions())
    for _ in range(20 if full else 1):
        traits, root = drawn_traits(rng, nmr, n_traits)
        if gap == "polygenic":
            causal = counts[:, n_tested * GENE :: GENE]
            effects = rng.standard_normal((causal.shape[1], n_traits)) @ root.T
            traits += causal / causal.std(axis=0) @ effects / np.sqrt(len(effects))
        has, is_exact = results_kept(rng, gap, counts.shape[1], n_traits), "estim" not in gap
        matched = [
            matched_cohort(name, counts[part], traits[part], own, panel, is_exact)
            for name, part, own in zip("abc", PARTS, has, strict=True)
        ]
        tables.append(scanned(meta_source(matched, panel), range(n_tested)))
    assert "share" not in warnings_in(caplog)
    levels = (0.01, 1e-3) if full else (0.05, 0.01)
    for test in tables[0]:
        p_values = [table[test] for table in tables]
        assert_level(p_values, levels, f"{gap}; {test}", n_finite=n_tested)
    if is_exact and gap != "cells":
        assert np.mean(pd.concat(tables)["p_omnibus"] < levels[0]) > 0.3 * levels[0]
