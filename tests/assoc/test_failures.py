"""A step that fails for one region costs that step alone, and the log names region and cure."""

import numpy as np
import pytest

from gwas_brrr.assoc.worker import ScanWorker
from gwas_brrr.sources.rare import GeneEvidence, MaskEvidence
from gwas_brrr.stats.rare_tests import BurdenTest
from gwas_brrr.stats.suite import Suite
from tests.support.cli import run
from tests.support.data import factor_traits, read_tsv, write_plink, write_samples

N_VARIANTS = {"BAD": 7, "GOOD": 5}  # by which a patched step knows its gene


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """The arguments of a scan of two significant genes on two chromosomes, and its table."""
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("failures")
    counts = rng.binomial(1, 0.06, (400, 12)).astype(float)
    traits = factor_traits(rng, 400, 3, signal=2 * (counts[:, 0] + counts[:, 7]))
    (folder / "genes").write_text("1 1 7 BAD\n2 8 12 GOOD\n")
    write_plink(folder / "g", counts, chrom=["1"] * 7 + ["2"] * 5, pos=np.arange(1, 13))
    arguments = ["assoc", "--bfile", folder / "g", "--pheno", write_samples(folder / "p", traits)]
    arguments += ["--regions", folder / "genes", "--rare", "--max-maf", 0.1, "--pool-mac", 0]
    arguments += ["--chains", 1, "--iterations", 200, "--threads", 1, "--no-report"]
    assert "out of memory" not in run(*arguments, "--out", folder / "whole")
    return arguments, read(folder / "whole")


def read(prefix):
    return read_tsv(f"{prefix}.assoc.tsv").set_index("region").sort_index()


def fail(monkeypatch, owner, method, n_variants, error):
    real = getattr(owner, method)

    def failing(*arguments):
        if n_variants(*arguments) == N_VARIANTS["BAD"]:
            error()
        return real(*arguments)

    monkeypatch.setattr(owner, method, failing)


def too_much():
    np.empty(2**60, dtype=np.uint8)


def no_convergence():
    raise np.linalg.LinAlgError


STEPS = {
    "tests": (Suite, "run", lambda _, region, guard: len(region.squares)),
    "permutations": (GeneEvidence, "permuted", lambda gene, *_: len(gene.variants)),
    "effects": (MaskEvidence, "effects", lambda mask, _: len(mask.variants)),
    "search for signals": (BurdenTest, "of_columns", lambda _, columns, *__: len(columns)),
}


@pytest.mark.parametrize(
    ("step", "error"), [*((step, too_much) for step in STEPS), ("permutations", no_convergence)]
)
def test_the_warning_names_the_step_the_region_and_the_cure(
    scan, step, error, monkeypatch, tmp_path
):
    arguments, whole = scan
    fail(monkeypatch, *STEPS[step], error)
    printed, table = run(*arguments, "--out", tmp_path / "s"), read(tmp_path / "s")
    cause = "ran out of memory" if error is too_much else "met a numerical error (LinAlgError)"
    (line,) = (line for line in printed.splitlines() if f"of 1 region(s) {cause}: BAD." in line)
    assert f"The {step} of" in line
    assert ("more memory or fewer --threads" in line) == (error is too_much)
    assert cause in (tmp_path / "s.assoc.json").read_text() or step == "tests"

    lost = {
        "tests": ["p_omnibus", "p_perm_omnibus", "signal"],
        "permutations": ["p_perm_omnibus"],
        "search for signals": ["signal"],
    }.get(step, [])
    columns = ["p_omnibus", "p_perm_omnibus", "signal"]
    assert [name for name in columns if np.isnan(table.loc["BAD", name])] == lost
    assert table.loc["GOOD", columns].notna().all()
    kept = table["p_omnibus"].dropna()
    assert kept.equals(whole["p_omnibus"][kept.index])
    assert table["status"]["BAD"] == ("failed_MemoryError" if step == "tests" else "ok")
    explained = set(read_tsv(tmp_path / "s.snp_effects.tsv")["region"])
    assert ("BAD" in explained) == (step not in ("tests", "effects"))


@pytest.mark.parametrize("step", ["tests", "permutations"])
def test_a_resumed_run_repeats_what_lacked_memory(scan, step, monkeypatch, tmp_path):
    arguments, whole = scan
    with monkeypatch.context() as patch:
        fail(patch, *STEPS[step], too_much)
        fail(patch, ScanWorker, "explain", lambda *_: N_VARIANTS["BAD"], too_much)
        run(*arguments, "--out", tmp_path / "s", status=1)
    printed = run(*arguments, "--out", tmp_path / "s", "--resume")
    assert "Resuming from" in printed
    assert "out of memory" not in printed
    assert read(tmp_path / "s").equals(whole)


def test_from_scan_finds_the_signal_that_was_lost(scan, monkeypatch, tmp_path):
    arguments, whole = scan
    with monkeypatch.context() as patch:
        fail(patch, *STEPS["search for signals"], too_much)
        assert "With --from-scan" in run(*arguments, "--out", tmp_path / "s")
    printed = run(*arguments, "--from-scan", tmp_path / "s.assoc.tsv", "--out", tmp_path / "again")
    assert "out of memory" not in printed
    assert read(tmp_path / "again")["signal"].equals(whole["signal"])
