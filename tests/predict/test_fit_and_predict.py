"""Train on one cohort, and predict in files that were made elsewhere."""

import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from gwas_brrr.predict.fit import _judge
from gwas_brrr.scores import apply
from tests.support.cli import run
from tests.support.data import factor_traits, linked_counts, read_tsv, write_plink, write_samples

N, P = 300, 12
ALLELES = ["AG", "CT", "GT", "CA"] * 3
POSITIONS = np.arange(1, P + 1) * 100
COMPLEMENT = str.maketrans("ACGT", "TGCA")
SHORT = ("--iterations", 200, "--chains", 2, "--rank", 2, "--folds", 3, "--no-report")
VERSION_1 = Path(__file__).parents[1] / "data"


class Cohort:
    def __init__(self, folder, alleles=ALLELES):
        rng, self.folder, self.alleles = np.random.default_rng(1), folder, alleles
        self.counts = linked_counts(rng, N, P)
        self.counts[:, 0] = rng.binomial(2, 0.15, N)
        self.covariates = pd.DataFrame(
            {"age": rng.normal(50, 9, N) + 5 * self.counts[:, 0], "site": list("xyz") * 100}
        )
        self.traits = factor_traits(rng, N, 3, signal=self.counts[:, :4].sum(axis=1)) + 20
        self.traits += (
            np.outer(self.covariates["age"], [0.1, 0, -0.1])
            + (self.covariates[["site"]] == "y").to_numpy()
        )
        self.bfile = write_plink(folder / "g", self.counts, alleles=alleles)
        self.covar = write_samples(folder / "c.tsv", self.covariates)
        self.training = [
            "--bfile",
            self.bfile,
            "--pheno",
            write_samples(folder / "p.tsv", self.traits),
            "--covar",
            self.covar,
        ]
        self.printed = run("fit", *self.training, *SHORT, "--out", folder / "m")
        self.model = folder / "m.model.npz"

    def predict(self, bfile, *more):
        self.said = run(
            "predict", "--model", self.model, "--bfile", bfile, *more, "--out", self.folder / "o"
        )
        return (
            read_tsv(self.folder / "o.pred.tsv").drop(columns="FID").set_index("IID").sort_index()
        )


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return Cohort(tmp_path_factory.mktemp("cohort"))


def test_predictions_equal_plink2_score_sums_plus_the_intercept(cohort, plink2, tmp_path):
    score = [
        "--score",
        cohort.folder / "m.weights.tsv",
        "1",
        "2",
        "header-read",
        "cols=+scoresums",
        "--score-col-nums",
        "3-5",
    ]
    subprocess.run(
        [plink2, "--bfile", cohort.bfile, *score, "--out", tmp_path / "s"],
        check=True,
        capture_output=True,
    )
    sums = (
        read_tsv(tmp_path / "s.sscore")
        .set_index("IID")
        .sort_index()[["t0_SUM", "t1_SUM", "t2_SUM"]]
    )
    intercepts = read_tsv(cohort.folder / "m.fit.tsv")["intercept"].to_numpy()
    np.testing.assert_allclose(cohort.predict(cohort.bfile), sums + intercepts, atol=2e-5)
    assert "genetic part plus the training mean" in cohort.said
    assert sums.std().max() > 0.5


def test_swapped_alleles_strands_names_and_orders_change_nothing(cohort, tmp_path, monkeypatch):
    expected = cohort.predict(cohort.bfile, "--covar", cohort.covar)
    rng, swapped = np.random.default_rng(2), np.arange(P) % 2 == 0
    samples, variants = rng.permutation(N), rng.permutation(P)
    alleles = [pair[::-1] if swap else pair for pair, swap in zip(ALLELES, swapped, strict=True)]
    alleles = [
        pair.translate(COMPLEMENT) if j % 3 == 0 else pair.lower() for j, pair in enumerate(alleles)
    ]
    counts = np.where(swapped, 2 - cohort.counts, cohort.counts)[samples][:, variants]
    other = write_plink(
        tmp_path / "o",
        counts,
        "chr01",
        POSITIONS[variants],
        ["."] * P,
        [alleles[j] for j in variants],
        iids=[f"s{i}" for i in samples],
    )
    monkeypatch.setattr(apply, "_BLOCK_SAMPLES", 70)
    monkeypatch.setattr(apply, "_MOST_VARIANTS", 5)
    np.testing.assert_allclose(cohort.predict(other, "--covar", cohort.covar), expected, rtol=1e-9)
    assert (
        "4 as written, 4 with swapped alleles, 2 on the other strand, 2 swapped on" in cohort.said
    )


def test_absent_variants_and_missing_calls_take_the_training_mean(cohort, tmp_path):
    counts = cohort.counts.copy()
    counts[:, 1] = np.nan
    other = write_plink(tmp_path / "o", counts, alleles=["AT", *ALLELES[1:]])
    weights = read_tsv(cohort.folder / "m.weights.tsv").iloc[2:, 2:].to_numpy()
    expected = cohort.traits.mean(axis=0) + (counts - counts.mean(axis=0))[:, 2:] @ weights
    np.testing.assert_allclose(
        cohort.predict(other).loc[[f"s{i}" for i in range(N)]], expected, rtol=1e-9
    )
    assert "1 absent variant(s) take their training mean" in cohort.said


def test_too_few_matches_are_refused(cohort, tmp_path):
    other = write_plink(
        tmp_path / "o", cohort.counts, "1", POSITIONS + (POSITIONS > 300), ["."] * P, ALLELES
    )
    said = run(
        "predict", "--model", cohort.model, "--bfile", other, "--out", tmp_path / "o", status=2
    )
    assert "Only 3 of the model's 12 variants" in said
    assert not (tmp_path / "o.pred.tsv").exists()


def test_an_ambiguous_pair_is_flagged_and_follows_its_frequency_when_strands_change(tmp_path):
    cohort = Cohort(tmp_path, ["AT", *ALLELES[1:]])
    expected = cohort.predict(cohort.bfile)
    assert "1 variant(s) are A/T or C/G pairs" in cohort.said
    for flipped in (range(P), [0, 1], [1]):
        alleles = [
            a.translate(COMPLEMENT) if j in flipped else a for j, a in enumerate(cohort.alleles)
        ]
        np.testing.assert_allclose(
            cohort.predict(write_plink(tmp_path / "f", cohort.counts, alleles=alleles)), expected
        )


def test_covariate_effects_are_least_squares_given_the_snp_effects(cohort, tmp_path):
    predicted = cohort.predict(cohort.bfile, "--covar", cohort.covar).loc[
        [f"s{i}" for i in range(N)]
    ]
    design = pd.get_dummies(cohort.covariates).to_numpy(float)
    np.testing.assert_allclose(design.T @ (cohort.traits - predicted.to_numpy()), 0, atol=1e-3)
    odd = cohort.covariates.copy()
    odd.loc[0, "age"], odd.loc[1, "site"] = np.nan, "new"
    unknown = (
        cohort.predict(cohort.bfile, "--covar", write_samples(tmp_path / "c", odd))
        .isna()
        .all(axis=1)
    )
    assert unknown[unknown].index.tolist() == ["s0", "s1"]
    assert "2 sample(s) get NA" in cohort.said


def test_one_step_equals_fit_and_then_predict(cohort, tmp_path):
    cohort.predict(cohort.bfile, "--covar", cohort.covar)
    run("predict", *cohort.training, *SHORT, "--threads", 1, "--out", tmp_path / "one")
    assert (tmp_path / "one.pred.tsv").read_bytes() == (cohort.folder / "o.pred.tsv").read_bytes()


@pytest.mark.parametrize("method", ["auto", "ridge", "correlated"])
def test_unmeasured_samples_are_predicted_in_their_own_units_under_rint(cohort, tmp_path, method):
    skewed = np.exp(cohort.traits / 3)
    files = [
        "--bfile",
        cohort.bfile,
        "--pheno",
        write_samples(tmp_path / "p", skewed[:200]),
        "--covar",
        cohort.covar,
    ]
    run(
        "predict",
        *files,
        "--transform",
        "rint",
        "--method",
        method,
        "--iterations",
        100,
        "--out",
        tmp_path / "o",
    )
    predicted = read_tsv(tmp_path / "o.pred.tsv").iloc[200:, 2:].to_numpy()
    assert (
        np.abs(predicted - skewed[200:]).mean(axis=0)
        < np.abs(np.median(skewed, axis=0) - skewed[200:]).mean(axis=0)
    ).all()


def test_the_verdict_is_plain_either_way_with_more_snps_than_samples(cohort, tmp_path):
    assert "The model is better than predicting the mean" in cohort.printed
    rng = np.random.default_rng(3)
    files = [
        "--bfile",
        write_plink(tmp_path / "g", linked_counts(rng, 80, 2000)),
        "--pheno",
        write_samples(tmp_path / "p", factor_traits(rng, 80, 4)),
    ]
    assert "The model is no better than predicting the mean" in run(
        "fit", *files, *SHORT, "--out", tmp_path / "m"
    )
    assert len(read_tsv(tmp_path / "m.weights.tsv")) == 2000


@pytest.mark.parametrize(("r2", "words"), [(0.11, "not clearly better"), (0.01, "no better")])
def test_an_uncertain_gain_is_not_called_no_gain(r2, words):
    held_out = SimpleNamespace(overall=lambda: (r2, 0.03, False), clear_traits=lambda: [False])
    assert f"The model is {words} than" in _judge(held_out, ["a"], False)


def test_the_stored_version_1_model_still_predicts(tmp_path):
    """Its numbers were chosen so that the expected values can be worked out on paper."""
    bfile = write_plink(tmp_path / "g", np.array([[0.0, 2], [2, 1]]), alleles=["AG", "TC"])
    covar = write_samples(tmp_path / "c", pd.DataFrame({"age": [40, 60], "site": ["x", "y"]}))
    files = ["--bfile", bfile, "--covar", covar, "--out", tmp_path / "o"]
    run("predict", "--model", VERSION_1 / "version1.model.npz", *files)
    # 10 + (A - 0.5) - 2 (C - 1) + 0.1 (age - 50) + 3 (y - 0.5), and 20 + 0.5 (A - 0.5).
    linear = np.array([[9, 19.75], [14, 20.75]])
    np.testing.assert_allclose(read_tsv(tmp_path / "o.pred.tsv")[["HDL", "LDL"]], linear)
    run("predict", "--model", VERSION_1 / "version1_rint.model.npz", *files)
    np.testing.assert_allclose(read_tsv(tmp_path / "o.pred.tsv")[["HDL", "LDL"]], 2 * linear)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "format 3, from a newer gwas-brrr"),
        ({"effects": np.zeros((2, 2))}, "is damaged"),
        ({"effects": np.array([print], dtype=object)}, "is damaged"),
        (None, "is damaged"),
    ],
    ids=["newer", "wrong shape", "pickle", "cut short"],
)
def test_a_newer_or_damaged_model_is_refused(cohort, tmp_path, change, message):
    if change:
        np.savez(tmp_path / "m.npz", **dict(np.load(cohort.model, allow_pickle=False)) | change)
    else:
        (tmp_path / "m.npz").write_bytes(cohort.model.read_bytes()[:-200])
    assert message in run(
        "predict",
        "--model",
        tmp_path / "m.npz",
        "--bfile",
        cohort.bfile,
        "--out",
        tmp_path / "o",
        status=2,
    )


@pytest.mark.parametrize("position", [0, 100], ids=["unplaced", "duplicate probes"])
def test_variants_that_share_position_and_alleles_are_told_apart_by_id(cohort, tmp_path, position):
    bfile = write_plink(tmp_path / "g", cohort.counts, pos=[position] * P)
    files = ["--bfile", bfile, *cohort.training[2:4], "--method", "ridge", "--no-report"]
    for command in ("fit", "predict"):
        run(command, *files, "--out", tmp_path / "o")
    weights = read_tsv(tmp_path / "o.weights.tsv").iloc[:, 2:].to_numpy()
    expected = cohort.traits.mean(axis=0) + (cohort.counts - cohort.counts.mean(axis=0)) @ weights
    np.testing.assert_allclose(read_tsv(tmp_path / "o.pred.tsv").iloc[:, 2:], expected, rtol=1e-9)
