"""Options and fixtures for the whole suite."""

import shutil
from pathlib import Path

import hypothesis
import pytest

from gwas_brrr.parallel import single_threaded_blas
from tests.support import ugly
from tests.support.cli import run
from tests.support.paths import EXAMPLE, SHARED


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the statistical tests at full length")
    parser.addoption("--slow", action="store_true", help="also run the slow tests, as CI does")
    parser.addoption("--no-skips", action="store_true", help="a skipped test fails")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow") and not config.getoption("--full"):
        config.hook.pytest_deselected(
            items=[one for one in items if one.get_closest_marker("slow")]
        )
        items[:] = [one for one in items if not one.get_closest_marker("slow")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
        report.longrepr = f"skipped under --no-skips: {report.longrepr}"
    return report


def pytest_configure(config):
    single_threaded_blas()  # Test workers already fill the cores.
    hypothesis.settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=60, database=None
    )
    hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def full(request):
    """True under --full: statistical tests then take their long form."""
    return request.config.getoption("--full")


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder with real data (data/) and the reference posterior (reference/)."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data sets are absent; set GWAS_BRRR_SHARED to their folder")
    return SHARED


@pytest.fixture(scope="session")
def shared_if_full(request, full):
    """The real data for a long form. A short form gets None, and so simulated stand-ins."""
    return request.getfixturevalue("shared") if full else None


@pytest.fixture
def panel(request):
    """Draws the ugly traits of a name. It skips only if they are real ones, and absent."""

    def draw(name, rng):
        shared = None if name in ugly.SIMULATED else request.getfixturevalue("shared")
        return ugly.panel(name, shared, rng)

    return draw


def _program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not on PATH")


@pytest.fixture(scope="session")
def plink2():
    return _program("plink2")


@pytest.fixture(scope="session")
def gemma():
    return _program("gemma")


@pytest.fixture(scope="session")
def chromium():
    return _program("chromium")


@pytest.fixture(scope="session")
def example():
    """The flags that name the example's files."""
    prefix = EXAMPLE / "example"
    tables = ["--pheno", f"{prefix}.pheno.tsv", "--covar", f"{prefix}.covar.tsv"]
    return ["--bfile", prefix, *tables, "--regions", f"{prefix}.genes.txt"]


@pytest.fixture(scope="session")
def example_scan(example, tmp_path_factory):
    """The output prefix of the example's scan, with defaults, on one thread."""
    out = tmp_path_factory.mktemp("example") / "scan"
    run("assoc", *example, "--threads", 1, "--out", out)
    return out
