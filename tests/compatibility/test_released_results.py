"""The example gives what release 0.1.0 gave. The files in ``tests/data/0.1.0`` are its output."""

import pandas as pd
import pytest

from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import ROOT

STORED = ROOT / "tests/data/0.1.0"


def assert_as_released(prefix, name, suffix, keys, but=()):
    """To the rounding of another processor, which can also swap the ranks of a tie."""
    stored = read_tsv(STORED / f"{name}{suffix}").set_index(keys)
    stored = stored.drop(columns=[*but, *stored.filter(like="rank_")])
    ours = read_tsv(f"{prefix}{suffix}").set_index(keys).loc[stored.index, stored.columns]
    if "GENE213" in stored.index:  # Its strong SNP is rare enough for the guard to correct CCA.
        cca = "GENE213", ["p_cca", "cca_min_p"]
        assert (ours.loc[cca] / stored.loc[cca]).between(1, 5).all()
        ours.loc[cca] = stored.loc[cca]
    pd.testing.assert_frame_equal(ours, stored, rtol=2e-3, atol=0)


def test_the_scan(example_scan):
    assert_as_released(example_scan, "scan", ".assoc.tsv", "region")


def test_the_scan_with_kinship(example, tmp_path):
    """The permuted rows are eigenvectors, whose signs differ between processors."""
    related = ["--kinship", "auto", "--chr", "6,9,19", "--no-report"]
    run("assoc", *example, *related, "--out", tmp_path / "o")
    assert_as_released(tmp_path / "o", "kinship", ".assoc.tsv", "region", ["p_perm", "n_perm"])


def test_power(example, tmp_path):
    experiment = "--gene GENE102,GENE001 --engine fast --methods latent,lm,cca --permutations 200"
    sizes = ["--sample-sizes", "1000,400", "--no-report"]
    run("power", *example, *experiment.split(), *sizes, "--out", tmp_path / "o")
    assert_as_released(tmp_path / "o", "power", ".power.tsv", ["region", "n_samples", "method"])


@pytest.mark.parametrize("model", ["stored", "fitted again"])
def test_predictions(example, tmp_path, model):
    path = STORED / "fit.model.npz"
    if model != "stored":
        settings = ["--gene", "GENE213", "--rank", 5, "--snr", 0.1, "--no-report"]
        run("fit", *example, *settings, "--out", tmp_path / "o")
        path = tmp_path / "o.model.npz"
    run("predict", *example[:2], *example[4:6], "--model", path, "--out", tmp_path / "o")
    assert_as_released(tmp_path / "o", "predict", ".pred.tsv", "IID")
