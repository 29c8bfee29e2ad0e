"""A folder of summary files in format 1 still opens.

``tests/data/version1.sumstats`` is ``assoc --write-sumstats`` on the tiny simulated cohort.
"""

import numpy as np

import gwas_brrr
from gwas_brrr.io.sumstats.folder import read_correlation, read_description
from tests.support.data import read_tsv
from tests.support.paths import ROOT
from tests.support.tables import assert_same_results

TINY, STORED = ROOT / "tests/data/tiny", ROOT / "tests/data/version1.sumstats"


def test_the_stored_folder_is_scanned_as_todays_is(tmp_path):
    today, tables = tmp_path / "today", {"covar": f"{TINY}.covar.tsv", "iterations": 50}
    gwas_brrr.scan(TINY, f"{TINY}.pheno.tsv", **tables, write_sumstats=today, threads=1)
    description = read_description(STORED)
    assert description.trait_names == ["met1", "met2", "met3"]
    assert (description.n_samples, description.covariates) == (40, ("age", "sex", "batch"))
    for trait in description.traits:
        assert_same_results(*(read_tsv(folder / trait.file) for folder in (today, STORED)), 1e-4)
    np.testing.assert_allclose(*(read_correlation(one, description) for one in (today, STORED)))
    ours, stored = (
        gwas_brrr.scan_summary(one, TINY, f"{TINY}.genes.txt") for one in (today, STORED)
    )
    assert stored["status"].tolist() == ["ok"] * 3
    assert_same_results(ours, stored)
