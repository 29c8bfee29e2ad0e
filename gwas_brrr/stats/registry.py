"""The one table of the tests of a region. It loads no NumPy, so that ``--help`` can list them."""

from collections.abc import Sequence
from typing import NamedTuple


class TestEntry(NamedTuple):
    """A test, whose p-values are the column ``p_`` + its name."""

    name: str
    function: str  # its ``RegionTest``, as module:class in this package
    weight: int  # in p_omnibus
    with_panel_ld: str | None = None  # what to run if the LD is other people's; None for nothing
    is_rare: bool = False  # whether only --rare runs it


_MULTI_SNP = "likelihood_ratios:MultiSnpTest"
_ONE_SNP = "likelihood_ratios:OneSnpTest"
_LM = "snp_tests:PairTest"
_CCA = "snp_tests:CanonicalTest"

# The weights were chosen for power on the simulations and real data of docs/validation.md.
TESTS = (
    TestEntry("multi_snp", _MULTI_SNP, 5, with_panel_ld="likelihood_ratios:PanelSumTest"),
    TestEntry("one_snp", _ONE_SNP, 2, with_panel_ld=_ONE_SNP),
    TestEntry("brrr", "null_model:BrrrTest", 1),
    TestEntry("factor", "null_model:FactorTest", 0),
    TestEntry("lm", _LM, 1, with_panel_ld=_LM),
    TestEntry("cca", _CCA, 1, with_panel_ld=_CCA),
    TestEntry("burden", "rare_tests:BurdenTest", 6, is_rare=True),
    TestEntry("skat", "rare_tests:SkatTest", 4, is_rare=True),
)
WEIGHTS = {test.name: test.weight for test in TESTS if test.weight}
COMBINED = ("brrr", "factor", "lm", "cca")  # joined by Simes' rule into p_combined
# The p-values of every scan, and with those of --rare.
COMMON_P_VALUES = ("omnibus", *(test.name for test in TESTS if not test.is_rare), "combined")
P_VALUES = (*COMMON_P_VALUES, *(test.name for test in TESTS if test.is_rare))


def with_new_tests(columns: Sequence[str]) -> tuple[str, ...]:
    """Append to a table's released columns those of the tests that it does not list."""
    return tuple(dict.fromkeys([*columns, *(f"p_{name}" for name in P_VALUES)]))
