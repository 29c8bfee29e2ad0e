"""The mixture in fit, compare and auto, and as an estimator, on simulated data."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from gwas_brrr import MixtureRegressor, limits
from gwas_brrr.io.genotypes.bed import BedGenotypes
from gwas_brrr.mixture import store
from gwas_brrr.predict import folds, footprint, mixture
from gwas_brrr.predict.accuracy import HeldOut
from gwas_brrr.running import checkpoints
from gwas_brrr.scores import apply
from tests.support.cli import run
from tests.support.data import linked_counts, read_tsv, write_plink, write_samples

pytestmark = pytest.mark.filterwarnings("ignore:Sampling has not settled")

N, NEW, P = 600, 1500, 200
SHORT = ("--method", "mixture", "--iterations", 40, "--folds", 2)
OUTPUTS = (".weights.tsv", ".fit.tsv")


class Cohort:
    """Two SNPs move t0 to t2, one moves t2 alone, and none moves t3. Age goes with a SNP."""

    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(1), folder
        self.x = linked_counts(rng, N + NEW, P)
        self.effects = np.zeros((P, 4))
        self.effects[[20, 90, 150], :3] = [[0.7, 0.6, 0.5], [-0.6, -0.6, -0.4], [0, 0, 1.0]]
        self.genetic = self.x @ self.effects
        self.noise = rng.normal(size=(N + NEW, 1)) * 0.7 + rng.normal(size=(N + NEW, 4)) * 0.7
        self.age = rng.normal(50, 9, N + NEW) + 6 * self.x[:, 60]
        self.y = self.genetic + self.noise + 0.2 * self.age[:, None]
        called = np.where(rng.random(self.x.shape) < 0.01, np.nan, self.x)
        self.bfile = write_plink(folder / "g", called)
        self.covar = write_samples(folder / "c.tsv", pd.DataFrame({"age": self.age}))

    def flags(self, out, y=None):
        pheno = write_samples(f"{out}.tsv", (self.y if y is None else y)[:N])
        return "--bfile", self.bfile, "--pheno", pheno, "--covar", self.covar, "--out", out

    def fit(self, out, *more, y=None, status=0):
        return run("fit", *self.flags(out, y), *more, "--no-report", status=status)

    def predict(self, out):
        files = "--model", f"{out}.model.npz", "--bfile", self.bfile, "--covar", self.covar
        run("predict", *files, "--out", f"{out}.new")
        return read_tsv(f"{out}.new.pred.tsv").iloc[N:, 2:].to_numpy()

    def excess(self, predicted):
        """Each trait's squared error beyond that of the truth."""
        return np.mean((predicted[:, :4] - (self.y - self.noise)[N:]) ** 2, axis=0)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return Cohort(tmp_path_factory.mktemp("mixture"))


@pytest.fixture(scope="module")
def fitted(cohort):
    out = cohort.folder / "m"
    run("fit", *cohort.flags(out), *SHORT, "--threads", 1)
    return out


def same_files(first, second):
    return all(
        first.with_suffix(end).read_bytes() == second.with_suffix(end).read_bytes()
        for end in OUTPUTS
    )


def test_it_predicts_near_the_truth_and_reports_what_new_samples_show(cohort, fitted):
    assert cohort.excess(cohort.predict(fitted)).max() < 0.04
    table = read_tsv(f"{fitted}.fit.tsv")
    true = cohort.genetic.var(axis=0) / (cohort.genetic + cohort.noise).var(axis=0)
    np.testing.assert_allclose(table["variance_explained"], true, atol=0.07)
    assert (abs(table["r2"] - true) < 0.03 + 2 * table["r2_se"]).all()
    page = fitted.with_suffix(".html").read_text()
    largest = page[page.index('id="largest"') :].split("<tr>")[2]
    assert "<td>rs150</td>" in largest
    assert "<td>t2</td>" in largest
    assert "Genetic correlations" in page


def test_threads_formats_and_a_scratch_file_change_nothing(
    cohort, fitted, tmp_path, monkeypatch, plink2
):
    monkeypatch.setattr(store, "_IN_MEMORY", 100)
    export = "--bfile", cohort.bfile, "--make-pgen", "--out", tmp_path / "p"
    subprocess.run([plink2, *export], check=True, capture_output=True)
    flags = cohort.flags(tmp_path / "t")[2:]
    printed = run("fit", "--pfile", tmp_path / "p", *flags, *SHORT, "--threads", 5, "--no-report")
    assert "scratch file" in printed
    assert same_files(fitted, tmp_path / "t")


def test_dosages_give_the_model_of_the_calls_that_they_lie_near(cohort, tmp_path):
    dosages = np.clip(cohort.x + np.random.default_rng(2).normal(0, 0.05, cohort.x.shape), 0, 2)
    names = "\t".join(f"s{i}" for i in range(N))
    lines = [
        "##fileformat=VCFv4.2",
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">',
        "##contig=<ID=1>",
        f"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{names}",
    ]
    for j, row in enumerate(dosages[:N].T):
        cells = "\t".join(f"{value:.3f}" for value in row)
        lines.append(f"1\t{100 * j + 100}\trs{j}\tG\tA\t.\t.\t.\tDS\t{cells}")
    (tmp_path / "d.vcf").write_text("\n".join(lines) + "\n")
    flags = cohort.flags(tmp_path / "d")[2:]
    assert "rounded to 1/127" in run(
        "fit", "--vcf", tmp_path / "d.vcf", *flags, *SHORT, "--no-report"
    )
    assert cohort.excess(cohort.predict(tmp_path / "d")).max() < 0.04


@pytest.mark.parametrize("last_sweep", [7, 21, 55])  # in each half, and in the second chain
def test_a_stopped_fit_resumes_to_the_same_bytes(cohort, fitted, tmp_path, monkeypatch, last_sweep):
    out, sweep, calls = tmp_path / "r", mixture.sweep, []

    def counted(*arguments, last=last_sweep):
        calls.append(None)
        if last and len(calls) > last:
            raise MemoryError
        sweep(*arguments)

    monkeypatch.setattr(checkpoints.Checkpoints, "is_due", lambda *_: len(calls) <= last_sweep)
    monkeypatch.setattr(mixture, "sweep", counted)
    assert "--resume" in cohort.fit(out, *SHORT, "--threads", 1, status=1)
    assert "different --seed" in cohort.fit(out, *SHORT, "--resume", "--seed", 2, status=2)
    calls.clear()
    monkeypatch.setattr(mixture, "sweep", lambda *arguments: counted(*arguments, last=0))
    assert "Resuming" in cohort.fit(out, *SHORT, "--resume")
    assert len(calls) == 80 - last_sweep
    assert same_files(fitted, out)
    assert not (tmp_path / "r.fit.progress").exists()


def test_a_rarely_measured_trait_and_a_sum_of_traits_are_predicted(cohort, tmp_path):
    y = np.column_stack([cohort.y, cohort.y[:, 0] + cohort.y[:, 2]])
    y[60:, 1] = np.nan
    y[::9, 4] = np.nan
    cohort.fit(tmp_path / "s", *SHORT[:2], "--iterations", 120, y=y)
    predicted = cohort.predict(tmp_path / "s")
    excess = cohort.excess(predicted)
    assert excess[1] < 0.5 * cohort.genetic[:, 1].var()
    assert excess[[0, 2, 3]].max() < 0.04
    np.testing.assert_allclose(predicted[:, 4], predicted[:, 0] + predicted[:, 2], atol=0.02)


def test_a_large_cohort_holds_one_set_out_and_none_of_it_reaches_the_chain(
    cohort, tmp_path, monkeypatch
):
    monkeypatch.setattr(folds, "LARGE_COHORT", 500)
    monkeypatch.setattr(folds, "_FEWEST_HELD_OUT", 150)
    seen, of = [], HeldOut.of

    def watched(parts, guesses, *more):
        seen.append((np.concatenate([part.split[1] for part in parts]), np.vstack(guesses)))
        return of(parts, guesses, *more)

    monkeypatch.setattr(HeldOut, "of", watched)
    assert "1 chain(s) predicted 150 held-out" in cohort.fit(
        tmp_path / "a", *SHORT, "--transform", "rint"
    )
    order = np.argsort([f"s{i}" for i in range(N)])  # Samples are analysed in the order of IDs.
    changed = cohort.y.copy()
    changed[order[seen[0][0]]] *= -3
    cohort.fit(tmp_path / "b", *SHORT, "--transform", "rint", y=changed)
    np.testing.assert_array_equal(seen[0][1], seen[1][1])
    assert not same_files(tmp_path / "a", tmp_path / "b")


def test_the_standard_error_of_r2_is_its_spread_over_replicates():
    rng, results = np.random.default_rng(3), []
    families = np.arange(600) // 6
    for _ in range(30):
        predicted = rng.normal(size=(100, 40))[families]
        observed = predicted + rng.normal(size=(100, 40))[families] + rng.normal(size=(600, 40))
        observed[rng.random(observed.shape) < 0.2] = np.nan
        results.append(HeldOut(observed, predicted, families % 5, families).by_trait())
    r2, errors = (np.concatenate([one[name] for one in results]) for name in ("r2", "r2_se"))
    assert r2.mean() == pytest.approx(1 / 3, abs=0.01)
    assert errors.mean() == pytest.approx(r2.std(), rel=0.08)


def test_one_large_family_does_not_shrink_the_standard_error_of_r2():
    rng, families = np.random.default_rng(4), np.minimum(np.arange(400) // 8, 5)
    predicted = rng.normal(size=(400, 2000))
    observed = predicted + rng.normal(size=predicted.shape)
    table = HeldOut(observed, predicted, families, families).by_trait()
    assert np.median(table["r2_se"]) > table["r2"].std()


def test_what_is_too_large_for_latent_is_refused_unread_and_left_out_of_auto(
    cohort, fitted, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(footprint, "allowed_memory", lambda: 10**8)
        assert "this job has 0.1 GB. Use --method auto" in cohort.fit(tmp_path / "l", status=2)
    monkeypatch.setattr(limits, "FIT_CALLS", N * P - 1)
    with monkeypatch.context() as patch:
        patch.delattr(BedGenotypes, "read_compact")
        patch.setattr(BedGenotypes, "read", None)
        assert "Use --method auto" in cohort.fit(tmp_path / "l", status=2)
    printed = cohort.fit(tmp_path / "a", *SHORT[2:], "--method", "auto")
    assert "leaves out latent, independent, none, ridge" in printed
    assert same_files(fitted, tmp_path / "a")


def test_auto_and_compare_prefer_the_mixture_where_effects_are_sparse(cohort, tmp_path):
    short = *SHORT[2:], "--rank", 2, "--snr", 1, "--chains", 1
    printed = cohort.fit(tmp_path / "a", *short, "--method", "auto")
    assert any(f"mixture {weight}," in printed for weight in (0.8, 0.9, 1))
    assert cohort.excess(cohort.predict(tmp_path / "a")).max() < 0.04
    flags = *cohort.flags(tmp_path / "c"), *short, "--no-report"
    run("compare", *flags, "--methods", "mixture,ridge")
    assert read_tsv(tmp_path / "c.compare.tsv")["method"].tolist() == ["mixture", "ridge", "mean"]


def test_predict_reads_each_variant_once(cohort, fitted, tmp_path, monkeypatch):
    expected, read, rows = cohort.predict(fitted), BedGenotypes.read, []

    def counted(self, variants, samples):
        rows.extend(variants)
        return read(self, variants, samples)

    shutil.copy(f"{fitted}.model.npz", tmp_path / "m.model.npz")
    monkeypatch.setattr(BedGenotypes, "read", counted)
    cohort.predict(tmp_path / "m")
    n_reads = len(rows)
    monkeypatch.setattr(apply, "_BLOCK_SAMPLES", 100)
    np.testing.assert_allclose(cohort.predict(tmp_path / "m"), expected, rtol=1e-9)
    assert len(rows) == 2 * n_reads


@pytest.mark.slow
def test_the_estimator_passes_scikit_learns_checks():
    estimator = MixtureRegressor(n_iter=10)
    check_estimator(estimator, on_skip=None)
    check_dataframe_column_names_consistency("MixtureRegressor", estimator)


def test_the_estimator_beats_scikit_learns_ridge_on_one_trait_in_any_units(cohort):
    x, y = cohort.x + 0.5, (cohort.genetic + cohort.noise)[:, 2]
    model = MixtureRegressor(n_iter=40, random_state=0).fit(x[:N], y[:N])
    ridge = RidgeCV(np.geomspace(1, 1e4, 9)).fit(x[:N], y[:N])
    assert model.score(x[N:], y[N:]) > ridge.score(x[N:], y[N:]) + 0.03
    other = MixtureRegressor(n_iter=40, random_state=0).fit(x[:N] * 2.0**-160, y[:N] * 2.0**200)
    np.testing.assert_allclose(other.predict(x * 2.0**-160) / 2.0**200, model.predict(x), atol=1e-9)


def test_a_short_chain_warns_and_a_constant_trait_stays_constant(cohort):
    y = np.column_stack([cohort.y, np.full(N + NEW, 0.1)])
    with pytest.warns(ConvergenceWarning, match="not settled after 3 sweeps"):
        model = MixtureRegressor(n_iter=3, random_state=0).fit(cohort.x[:N], y[:N])
    assert not model.converged_
    np.testing.assert_allclose(model.predict(cohort.x)[:, 4], 0.1)
    assert model.variance_explained_[4] == 0


@pytest.mark.slow
def test_the_variance_explained_follows_each_polygenic_trait_down_to_nothing():
    rng, shares = np.random.default_rng(4), np.array([0, 0.2, 0.7])
    x = rng.integers(3, size=(2000, 3000)).astype(np.float32)
    genetic = x @ rng.normal(size=(3000, 3))
    y = (
        genetic / genetic.std(axis=0) * shares**0.5
        + rng.normal(size=(2000, 3)) * (1 - shares) ** 0.5
    )
    model = MixtureRegressor(n_iter=60, random_state=0).fit(x, y)
    # GREML's standard error is sqrt(2 P) / N = 0.04.
    np.testing.assert_allclose(model.variance_explained_, shares, atol=0.1)


@pytest.mark.slow
def test_effects_along_the_leading_factors_are_found_among_many_noisy_traits():
    """The paper's assumption. Ridge is given its best penalty for the test samples."""
    rng = np.random.default_rng(5)
    x, loadings = rng.integers(3, size=(3000, 600)) - 1.0, rng.normal(size=(3, 48))
    factors = x @ rng.normal(size=(600, 3)) / 400**0.5
    y = (0.6 * factors + 0.8 * rng.normal(size=(3000, 3))) @ loadings + rng.normal(size=(3000, 48))
    model = MixtureRegressor(n_iter=60, random_state=0).fit(x[:600], y[:600])
    ridges = (Ridge(alpha).fit(x[:600], y[:600]) for alpha in (500, 1000, 2000))
    assert model.score(x[600:], y[600:]) > max(one.score(x[600:], y[600:]) for one in ridges)


def test_duplicated_samples_draw_a_warning_unless_folds_keep_them_together(tmp_path):
    rng = np.random.default_rng(6)
    x = rng.binomial(2, 0.4, (100, 600))
    x[90:] = x[:10]
    fids = [f"f{i % 90}" for i in range(100)]
    pheno = write_samples(tmp_path / "p.tsv", rng.normal(size=(100, 2)))
    files = "--bfile", write_plink(tmp_path / "g", x, fids=fids), "--pheno", pheno
    command = "fit", *files, "--method", "ridge", "--no-report", "--out", tmp_path / "o"
    assert "10 sample(s) have the same genotypes" in run(*command)
    assert "have the same" not in run(*command, "--folds-by-family")


def test_the_overall_r2s_error_is_that_of_a_ratio():
    """If every fold loses the same share of its variance, R2 is certain however they differ."""
    folds = np.arange(100) % 5
    observed = np.random.default_rng(1).normal(size=(100, 2)) * (1 + folds[:, None])
    r2, error, is_better = HeldOut(observed, observed / 2, folds, folds).overall()
    assert (r2, error, is_better) == (pytest.approx(0.75), pytest.approx(0, abs=1e-12), True)
