"""A test that has only a row in the table of tests reaches every result."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from tests.support.data import read_tsv
from tests.support.paths import EXAMPLE

# The table is read on import, so the row is added in a process of its own. It repeats lm.
SCRIPT = """
import pathlib
from gwas_brrr.stats import registry
source = pathlib.Path(registry.__file__).read_text()
exec(source.replace("TESTS = (", 'TESTS = (TestEntry("twin", _LM, 0),', 1), vars(registry))
from gwas_brrr.cli.main import main
main()
"""


@pytest.mark.slow
def test_a_new_test_gets_a_last_column_and_is_corrected_for_its_masks(tmp_path):
    prefix = EXAMPLE / "example"
    files = f"--bfile {prefix} --pheno {prefix}.pheno.tsv --regions {prefix}.genes.txt"
    flags = "--rare --max-maf 0.1,0.3 --chr 6 --permutations 0 --no-report --sort-by twin --out o"
    command = [sys.executable, "-c", SCRIPT, "assoc", *files.split(), *flags.split()]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    genes, masks = (read_tsv(tmp_path / f"o.{name}.tsv") for name in ("assoc", "masks"))
    assert genes.columns[-1] == masks.columns[-1] == "p_twin"
    assert genes["p_twin"].is_monotonic_increasing
    assert genes["p_twin"].equals(genes["p_lm"])
    distinct = masks.dropna(subset="p_twin").drop_duplicates(["region", "n_variants"])
    simes = distinct.groupby("region")["p_twin"].agg(
        lambda p: min(stats.false_discovery_control(p))
    )
    assert distinct["region"].duplicated().any()
    np.testing.assert_allclose(genes["p_twin"], simes[genes["region"]], rtol=1e-4)
