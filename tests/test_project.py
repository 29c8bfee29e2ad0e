"""The promises of the project as a whole: its surface, its layers, and its manual."""

import ast
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cli import run
from tests.support.paths import EXAMPLE, ROOT
from tests.support.surface import surface

LAYERS = ["io", "cohort", "model", "assoc", "predict", "simulate", "report", "cli"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COLUMNS = {
    ".assoc.tsv": "region chrom start end n_snps n_samples ptve ptve_null p_brrr p_factor p_lm "
    "p_cca p_combined q_combined rank_brrr rank_lm rank_cca lm_min_p cca_min_p top_snp top_trait "
    "p_perm n_perm status",
    ".snp_effects.tsv": "region chrom snp pos effect_allele other_allele share beta_met1 beta_met2 "
    "beta_met3",
    ".trait_effects.tsv": "region chrom trait variance_explained best_snp_r2 loading factor",
    ".power.tsv": "region n_samples method score power p_perm n_perm rhat",
    ".null_scores.tsv": "region n_samples method permutation score",
    ".weights.tsv": "snp effect_allele met1 met2 met3",
    ".fit.tsv": "trait r2 mse mse_mean intercept",
    ".pred.tsv": "FID IID met1 met2 met3",
    ".compare.tsv": "method mse mse_sd mse_predictable seconds",
    ".differences.tsv": "method other difference se p",
}


def test_the_public_surface_is_the_pinned_one():
    """Lines may be added to the file. Removing or changing one breaks users' programs."""
    assert list(surface()) == (ROOT / "tests/data/surface.txt").read_text().splitlines()


def test_the_tables_columns_are_the_pinned_ones(tmp_path):
    tiny = ROOT / "tests/data/tiny"
    files = ["--bfile", tiny, "--pheno", f"{tiny}.pheno.tsv", "--regions", f"{tiny}.genes.txt"]
    for command in ("assoc", "power --methods lm", "fit", "predict", "compare --methods ridge"):
        run(*command.split(), *files, "--iterations", 20, "--no-report", "--out", tmp_path / "o")
    for suffix, columns in COLUMNS.items():
        assert (tmp_path / f"o{suffix}").read_text().split("\n")[0] == columns.replace(" ", "\t")


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = {
        *LAYERS[LAYERS.index(layer) + 1 :],
        *(["io", "cohort"] if layer == "model" else []),
    }
    for path in (ROOT / "gwas_brrr" / layer).glob("*.py"):
        modules = [
            node.module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
        ]
        assert (
            not {name.split(".")[1] for name in modules if name.startswith("gwas_brrr.")}
            & forbidden
        ), path


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from gwas_brrr.cli.main import main; main(['--help'], standalone_mode=False)"
    )
    subprocess.run(
        [sys.executable, "-c", f"{script}; assert 'numpy' not in sys.modules"], check=True
    )


@pytest.mark.parametrize(
    "command", ["assoc", "power", "merge", "fit", "predict", "compare", "simulate"]
)
def test_help_has_groups_defaults_and_an_example(command):
    printed = run(command, "--help")
    assert len(re.findall(r"^[A-Z][\w ]+:$", printed, re.MULTILINE)) >= 2
    assert "[default:" in printed
    assert re.search(rf"Examples?:\s+gwas-brrr {command} ", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_flags_and_examples(page, tmp_path, monkeypatch):
    """Runs the ``bash`` and ``python`` blocks in order; other recipes are ``sh`` or ``py``."""
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    known = "\n".join(surface()) + " --help --version"
    for line in re.findall(r"gwas-brrr \w+ (.*)", text.replace("\\\n", "")):
        assert all(flag in known.split() for flag in re.findall(r"--[a-z-]+", line)), line

    shutil.copytree(EXAMPLE, tmp_path / "example_data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(bash|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        for line in re.findall(r"gwas-brrr (.*)", block.replace("\\\n", "")) * (language == "bash"):
            words = [
                match
                for word in shlex.split(line)
                for match in (sorted(Path().glob(word)) if "*" in word else [word])
            ]
            printed = run(*words)
            assert "could not be written" not in printed
    if page.name == "README.md":
        shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
        assert re.findall(r"GENE\d+", shown)[:3] == re.findall(r"GENE\d+", printed)[:3]
