"""Values that only Python can pass: matrices in memory, NumPy's scalars, and bad shapes."""

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError
from tests.support.data import InMemory, factor_traits, linked_counts
from tests.support.tables import assert_same_results

RNG = np.random.default_rng(1)
COUNTS = linked_counts(RNG, 80, 40, linkage=0)
GENOTYPES, TRAITS = InMemory(COUNTS), factor_traits(RNG, 80, 3, signal=COUNTS.sum(axis=1) / 2)
IDS, MATRIX = GENOTYPES.samples["iid"].tolist(), np.corrcoef(COUNTS)
NAMED = pd.DataFrame(MATRIX, IDS, IDS)


def scan(**options):
    usual = {"tile_kb": 0.01, "iterations": 20, "permutations": 0}
    return gwas_brrr.scan(GENOTYPES, TRAITS, **usual | options)


@pytest.mark.parametrize(
    "matrix",
    [
        MATRIX,
        pd.DataFrame(MATRIX),
        NAMED.iloc[RNG.permutation(80), RNG.permutation(80)],
        NAMED.iloc[::-1, ::-1].reset_index(drop=True),
    ],
    ids=["array", "no IDs", "each axis shuffled", "IDs as columns only"],
)
def test_a_kinship_in_memory_is_that_of_a_file(matrix, tmp_path):
    np.savetxt(tmp_path / "k.txt", MATRIX)
    expected = scan(kinship=tmp_path / "k.txt")
    assert not np.allclose(expected["p_lm"], scan()["p_lm"], rtol=0.05, atol=0)
    assert_same_results(scan(kinship=matrix), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (MATRIX[1:, 1:], "wrong size: row 1 has 79 entries"),
        (MATRIX[0], "a square array or DataFrame"),
        (True, "a square array or DataFrame"),
        (MATRIX * np.nan, "missing or infinite"),
        (NAMED.iloc[1:], "same sample IDs on both axes"),
        (NAMED.iloc[1:, 1:], "lacks 1 of the study's samples"),
    ],
)
def test_a_bad_kinship_is_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        scan(kinship=matrix)


def test_numpy_scalars_are_the_numbers_that_they_print_as():
    plain = {"chr": 1, "seed": 3, "rank": 2, "pcs": 1, "max_maf": 0.3, "maf": 0.1, "rare": True}
    types = {int: np.int64, float: np.float32, bool: np.bool_}
    scalars = {name: types[type(value)](value) for name, value in plain.items()}
    expected = scan(**plain, shrinkage=(10, 4))
    assert (expected["status"] == "ok").any()
    ours = scan(**scalars, shrinkage=np.array([10, 4]), threads=np.int32(1))
    pd.testing.assert_frame_equal(ours, expected, check_exact=True)


@pytest.mark.parametrize("name", ["shrinkage", "hidden_shrinkage"])
@pytest.mark.parametrize("shapes", [(10,), (10, 4, 4), 10, "10,4", "44", [[10, 4], [10, 4]]])
def test_shrinkage_takes_two_numbers(name, shapes):
    with pytest.raises(InputError, match=f"^{name} must be two numbers"):
        scan(**{name: shapes})
