"""An unfinished ``fit --method mixture``, stored in format 1, resumes in every later release.

In ``version1.fit.pheno.tsv`` each trait is ``EFFECTS`` times the count of snp6, plus an effect of
age and noise with a deviation of 0.5. Of the five chains, of 300 sweeps each, the first has ended,
the second is past halfway, the third still holds its fold out, and two have not begun.
"""

import shutil

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.predict import mixture
from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import ROOT

DATA = ROOT / "tests/data"
STORED = DATA / "version1.fit.progress"
SWEEPS_DONE = (300, 240, 120, 0, 0)
EFFECTS = (2.0, -1.5, 1.0)


@pytest.fixture
def flags(tmp_path):
    """Copy the inputs too, so that their paths and dates are not those of the stored run."""
    shutil.copytree(STORED, tmp_path / "o.fit.progress")
    for suffix in (".bed", ".bim", ".fam", ".covar.tsv"):
        shutil.copy(DATA / f"tiny{suffix}", tmp_path / f"moved{suffix}")
    shutil.copy(DATA / "version1.fit.pheno.tsv", tmp_path / "moved.pheno.tsv")
    return [
        *("--bfile", tmp_path / "moved", "--pheno", tmp_path / "moved.pheno.tsv"),
        *("--covar", tmp_path / "moved.covar.tsv", "--method", "mixture", "--threads", 1),
        *("--no-report", "--resume", "--out", tmp_path / "o"),
    ]


def test_the_stored_chains_go_on_to_the_planted_effects(flags, tmp_path, monkeypatch):
    sweep, starts = mixture.sweep, []

    def watched(problem, state, *others):
        # Stored genetic values are today's X B only if samples, folds and scales are the same.
        genetic = problem.x.times(state.effects)
        problem.project(genetic)
        np.testing.assert_allclose(state.genetic, genetic, atol=1e-2)
        starts.append(state.effects.copy())
        sweep(problem, state, *others)

    monkeypatch.setattr(mixture, "sweep", watched)
    run("fit", *flags)
    assert len(starts) == 5 * 300 - sum(SWEEPS_DONE)
    for name, first in (("chain2.npz", 0), ("chain3.npz", 300 - SWEEPS_DONE[1])):
        with np.load(STORED / name) as stored:
            np.testing.assert_array_equal(starts[first], stored["effects"])
    weights = gwas_brrr.load_model(tmp_path / "o.model.npz").weights
    assert weights.loc["snp6"].tolist() == pytest.approx(EFFECTS, rel=0.2)
    assert weights.drop("snp6").abs().max(axis=None) < 0.3
    assert read_tsv(tmp_path / "o.fit.tsv")["r2"].min() > 0.7
    assert not (tmp_path / "o.fit.progress").exists()


def test_the_stored_chains_do_not_resume_with_other_folds(flags):
    assert "different --folds. " in run("fit", *flags, "--folds", 4, status=2)
