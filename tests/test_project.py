"""The promises of the project as a whole: its layers, its help, and its manual."""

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

LAYERS = [
    "kernels", "model", "stats", "io", "options", "variants", "cohort", "relatedness", "sumstats",
    "sources", "running", "results", "signals", "assoc", "replication", "power_experiment",
    "mixture", "scores", "predict", "simulate", "report", "api", "cli",
]  # fmt: skip
SOURCE = ROOT / "gwas_brrr"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_package_is_a_layer():
    packages = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    assert packages == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = [f"gwas_brrr.{name}" for name in ("models", *LAYERS[LAYERS.index(layer) + 1 :])]
    if layer == "stats":
        forbidden += ["logging", "pandas", "pathlib", "threading", "concurrent"]
    starts = tuple(f"{name}." for name in forbidden)
    for path in (SOURCE / layer).rglob("*.py"):
        assert not [name for name in imports(path) if f"{name}.".startswith(starts)], path


def test_no_folder_is_a_long_flat_list():
    for package in SOURCE.rglob("__init__.py"):
        assert len(list(package.parent.glob("*.py"))) <= 21, package.parent


def test_only_the_documented_parts_of_numba_are_imported():
    """Its guide to extensions uses ``numba.core.cgutils`` and ``numba.core.types``."""
    names = {name for path in SOURCE.rglob("*.py") for name in imports(path)}
    internal = {name for name in names if name.startswith("numba.") and "extending" not in name}
    assert internal == {"numba.core.cgutils", "numba.core.types"}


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
    printed = run(command, "--help" if command in ("merge", "simulate") else "--help-all")
    assert len(re.findall(r"^[A-Z][\w ]+:$", printed, re.MULTILINE)) >= 2
    assert "[default:" in printed
    assert re.search(rf"Examples?:\s+gwas-brrr {command} ", printed)


@pytest.mark.parametrize("command", ["assoc", "power", "fit", "predict", "compare"])
def test_help_is_brief_and_the_fuller_one_has_every_flag(command):
    brief, whole = run(command, "-h"), run(command, "--help-all")
    assert len(brief.splitlines()) <= 60
    assert "--help-all" in brief
    assert "--burn-in" not in brief
    flags = {line.split()[2] for line in surface() if line.startswith(f"gwas-brrr {command} ")}
    assert flags - {"--no-report"} <= set(re.findall(r"^  (--[a-z-]+)", whole, re.MULTILINE))


@pytest.mark.parametrize(
    ("command", "needed"),
    [
        ("assoc", "--bfile --pheno --covar --regions --sort-by --out"),
        ("fit", "--bfile --pheno --covar --method --out"),
        ("predict", "--model --bfile --covar --out"),
    ],
)
def test_help_leads_with_what_a_first_run_needs(command, needed):
    first = run(command, "-h").partition("To begin with:")[2]
    explained = re.findall(r"^  (--[a-z-]+)", first, re.MULTILINE)
    assert " ".join(explained).startswith(needed)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_flags_and_examples(page, tmp_path, monkeypatch, capsys):
    """Runs the ``bash`` and ``python`` blocks in order; other recipes are ``sh`` or ``py``."""
    text = page.read_text(encoding="utf-8")
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), (file, anchor)
    known = "\n".join(surface()) + " --help --version"
    for line in re.findall(r"gwas-brrr \w+ (.*)", text.replace("\\\n", "")):
        assert all(flag in known.split() for flag in re.findall(r"--[a-z-]+", line)), line

    shutil.copytree(EXAMPLE, tmp_path / "example_data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in re.findall(r"```(bash|python)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            capsys.readouterr()
            exec(block, names)
            if shown := re.search(re.escape(block) + r"```\n\n```text\n(.*?)```", text, re.DOTALL):
                assert capsys.readouterr().out == shown[1]
            continue
        for line in block.replace("\\\n", "").splitlines():
            if "gwas-brrr " not in line:
                subprocess.run(line, shell=True, check=True)
                continue
            words = [
                match
                for word in shlex.split(line.partition("gwas-brrr ")[2])
                for match in (sorted(Path().glob(word)) if "*" in word else [word])
            ]
            printed = run(*words)
            assert "could not be written" not in printed
    if page.name == "README.md":
        shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
        assert re.findall(r"GENE\d+", shown)[:3] == re.findall(r"GENE\d+", printed)[:3]
