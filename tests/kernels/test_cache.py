"""The cache of compiled kernels, in separate processes, on a copy of ``gwas_brrr.kernels``."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.support.paths import ROOT

MODULES = {
    "constant": "FACTOR = 2",
    "callee": """
from gwas_brrr.constant import FACTOR
from gwas_brrr.kernels.jit import summing_kernel

@summing_kernel
def inner(values):
    total = 0.0
    for value in values:
        total += value
    return FACTOR * total
""",
    "caller": """
import logging, sys
import numpy as np
from gwas_brrr.callee import inner
from gwas_brrr.kernels.jit import kernel

@kernel
def outer(values):
    return inner(values)

def main():
    logging.basicConfig(level="INFO")
    values = np.random.default_rng(1).normal(size=1001)
    print(*(globals()[name](values).hex() for name in sys.argv[1:]))
""",
}
TOTAL = np.random.default_rng(1).normal(size=1001).sum()


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "gwas_brrr"
    shutil.copytree(ROOT / "gwas_brrr", folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name, source in MODULES.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def launch(package, *names, **variables):
    command = [sys.executable, "-B", "-c", "from gwas_brrr.caller import main; main()", *names]
    env = os.environ | {"NUMBA_CACHE_DIR": ""} | variables
    return subprocess.run(command, cwd=package.parent, env=env, capture_output=True, text=True)


def call(package, *names):
    """The kernels' results, and whether any was compiled."""
    done = launch(package, *names)
    assert not done.returncode, done.stderr
    return list(map(float.fromhex, done.stdout.split())), "Compiling" in done.stderr


@pytest.mark.parametrize(
    ("module", "old", "new", "factor"),
    [
        ("callee", "FACTOR * total", "FACTOR * -total", -2),
        pytest.param("constant", "2", "3", 3, marks=pytest.mark.slow),
    ],
)
def test_an_upgrade_of_another_file_never_runs_old_code(package, module, old, new, factor):
    assert call(package, "outer") == ([pytest.approx(2 * TOTAL)], True)
    (package / f"{module}.py").write_text(MODULES[module].replace(old, new))
    assert call(package, "outer") == ([pytest.approx(factor * TOTAL)], True)
    (package / "simulate/files.py").write_text("# The kernel does not import this.")
    assert call(package, "outer") == ([pytest.approx(factor * TOTAL)], False)
    assert len(list(package.rglob("*.zip"))) == 1


@pytest.mark.slow
def test_a_kernel_gives_the_same_bits_whatever_was_compiled_or_loaded_before(package):
    (inner, outer), _ = call(package, "inner", "outer")
    assert [inner, outer] == pytest.approx([2 * TOTAL] * 2)
    assert call(package, "inner", "outer") == ([inner, outer], False)
    assert call(package, "outer", "inner") == ([outer, inner], False)


@pytest.mark.slow
def test_a_damaged_cache_is_made_again(package):
    expected = call(package, "outer")
    (path,) = package.rglob("*.zip")
    whole = path.read_bytes()
    for damaged in (b"", whole[:100], whole[:2000] + bytes(500) + whole[2500:]):
        path.write_bytes(damaged)
        assert call(package, "outer") == expected
    assert call(package, "outer") == (expected[0], False)


@pytest.mark.slow
def test_a_full_temporary_folder_only_costs_a_compilation(package):
    expected = call(package, "inner")[0]
    with (package / "caller.py").open("a") as file:
        file.write("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))")
    # The edit leaves the other module's kernel in the cache.
    assert call(package, "inner")[0] == expected


def test_disabling_the_compiler_is_refused_with_the_cure(package):
    printed = launch(package, "outer", NUMBA_DISABLE_JIT="1").stderr
    assert "InputError: NUMBA_DISABLE_JIT is set" in printed
    assert "Unset it" in printed
