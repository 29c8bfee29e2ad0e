"""pandas-plink as an independent decoder, and as a source of genotypes."""

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.io.genotypes.files import as_genotypes
from tests.support.data import read_tsv
from tests.support.paths import EXAMPLE

pytestmark = pytest.mark.pandas_plink

PREFIX = EXAMPLE / "example"


@pytest.fixture(scope="module")
def array():
    return pytest.importorskip("pandas_plink").read_plink1_bin(f"{PREFIX}.bed", verbose=False)


def test_both_count_the_same_allele_once_adapted(array):
    ours, theirs = gwas_brrr.read_plink(PREFIX), as_genotypes(array)
    np.testing.assert_array_equal(np.asarray(ours), 2 - array.values)
    np.testing.assert_array_equal(np.asarray(ours), np.asarray(theirs))
    pd.testing.assert_frame_equal(ours.variants, theirs.variants)


@pytest.mark.parametrize(
    ("function", "options"),
    [(gwas_brrr.scan, {}), (gwas_brrr.power, {"engine": "fast", "methods": "latent,lm"})],
)
def test_tables_equal_those_from_the_files(array, function, options):
    files, genes = (f"{PREFIX}.pheno.tsv", f"{PREFIX}.genes.txt"), "GENE213,GENE066"
    tables = (function(source, *files, gene=genes, **options) for source in (array, PREFIX))
    pd.testing.assert_frame_equal(*tables, atol=0)


def test_an_estimators_coefficients_count_the_arrays_own_allele(array):
    y, snps = read_tsv(f"{PREFIX}.pheno.tsv").iloc[:, 2:], slice(3740, 3755)
    theirs, ours = array[:, snps], np.asarray(gwas_brrr.read_plink(PREFIX))[:, snps]
    first, second = (gwas_brrr.BRRR(random_state=0).fit(x, y) for x in (theirs, ours))
    assert np.corrcoef(first.coef_.ravel(), second.coef_.ravel())[0, 1] < -0.99
    assert np.corrcoef(first.predict(theirs)[:, 0], second.predict(ours)[:, 0])[0, 1] > 0.99
