"""The example gives what release 0.2.0 gave. ``tests/data/0.2.0/example`` is its output."""

import pickle

import numpy as np
import pytest

from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import ROOT
from tests.support.tables import assert_same_results

STORED, PREFIX = ROOT / "tests/data/0.2.0", "example_data/example"
GENES = ["--bfile", PREFIX, "--regions", f"{PREFIX}.genes.txt", "--no-report"]
TABLES = ["--pheno", f"{PREFIX}.pheno.tsv", "--covar", f"{PREFIX}.covar.tsv"]
SUMSTATS, PLANTED = ["--sumstats", "example_data/sumstats/*.gz"], ["--chr", "6,9,19"]
SCANS = {
    "common": TABLES,
    "rare": [*TABLES, *PLANTED, "--rare", "--max-maf", "0.1,0.3"],
    "kinship": [*TABLES, *PLANTED, "--kinship", "auto"],
    "summary": SUMSTATS,
    "in_sample": [*SUMSTATS, *PLANTED, "--ld-in-sample"],
}
KEYS = ("signal", "region", "mask", "max_maf", "snp", "trait")
# Under kinship the permuted rows are eigenvectors, whose signs differ between processors.
PERMUTED = ["p_perm", "n_perm", "p_perm_omnibus", "n_perm_omnibus"]
# Every trait of the example has missing cells, and 0.2.0 counted their filled values in these.
FILLED = ["beta", "se", "p", "best_snp_r2", "top_traits"]


@pytest.mark.parametrize("kind", SCANS)
def test_every_table_of_a_scan(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    run("assoc", *GENES, *SCANS[kind], "--out", tmp_path / kind)
    paths = list((STORED / "example").glob(f"{kind}.*.tsv"))
    assert len(paths) >= 3
    for path in paths:
        stored, ours = read_tsv(path), read_tsv(tmp_path / path.name)
        assert len(ours) == len(stored), path.name
        # Another processor's rounding can swap the ranks and the order of a tie.
        keys = ["region"] if "status" in stored and "mask" not in stored else KEYS
        keys = [name for name in keys if name in stored]
        skipped = [*stored.filter(like="rank_"), *(PERMUTED if kind == "kinship" else ())]
        if "--pheno" in SCANS[kind]:
            skipped += FILLED
            if "beta" in stored:
                pairs = stored.merge(ours, on=keys)
                assert ((pairs["beta_x"] - pairs["beta_y"]).abs() < pairs["se_y"]).all()
        stored = stored.drop(columns=skipped, errors="ignore").set_index(keys)
        assert_same_results(ours.set_index(keys).loc[stored.index, stored.columns], stored)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize(("release", "more"), [("0.2.0", []), ("0.3.0", ["MixtureRegressor"])])
def test_pickled_estimators_predict_what_they_did(release, more):
    stored = pickle.loads((STORED.with_name(release) / "estimators.pickle").read_bytes())
    assert [type(one).__name__ for one in stored["estimators"]] == ["BRRR", "BRRRCV", *more]
    for estimator, predicted in zip(stored["estimators"], stored["predictions"], strict=True):
        np.testing.assert_allclose(estimator.predict(stored["x"]), predicted, rtol=1e-12)
    for estimator, predicted in zip(stored["estimators"][:2], stored["predictions"], strict=False):
        low, high = estimator.predict_interval(stored["x"])
        assert ((low < predicted) & (predicted < high)).all()
