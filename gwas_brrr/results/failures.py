"""Regions that failed at some step of a scan, and the warnings that name them and the cure."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr.checks import listing

log = logging.getLogger(__name__)

REGION_ERRORS = (ArithmeticError, np.linalg.LinAlgError, MemoryError)  # Others are faults.
SEARCH = "search for signals"
_FAILED = "failed_"
_MEMORY = MemoryError.__name__
_LOSSES = {
    "tests": "They have no p-values, so a hit there is missed.",
    "permutations": "Their p-values stand, but have no permutation p-value.",
    "chains": "Their p-values stand, but they have no PTVE.",
    "effects": "Their p-values stand, but they have no fitted effects.",
    SEARCH: "Their p-values stand, but their signals are neither listed nor counted.",
}
_SPLIT = "split them into smaller regions"


class Failure(NamedTuple):
    """A step of ``_LOSSES`` that failed for one region."""

    region: str
    step: str
    error: str  # the name of the exception

    @property
    def is_of_memory(self) -> bool:
        return self.error == _MEMORY


def failed_status(error: Exception) -> str:
    """Return the ``status`` of a region whose tests raised this."""
    return _FAILED + _name(error)


def lacked_memory(status: str) -> bool:
    return status == _FAILED + _MEMORY


@contextmanager
def noted(failures: list[Failure], step: str, *regions: str) -> Iterator[None]:
    """Add a failure of this step to ``failures`` and go on, so that other results are kept."""
    try:
        yield
    except REGION_ERRORS as error:
        failures += [Failure(region, step, _name(error)) for region in regions]


def failed_tests(table: pd.DataFrame) -> list[Failure]:
    failed = table[table["status"].str.startswith(_FAILED)]
    pairs = zip(failed["region"], failed["status"], strict=True)
    return [Failure(region, "tests", status.removeprefix(_FAILED)) for region, status in pairs]


def warn_of_failures(failures: Iterable[Failure]) -> None:
    """Warn once for each step and kind of error."""
    groups = defaultdict(list)
    for region, step, error in dict.fromkeys(failures):
        groups[step, error].append(region)
    for (step, error), regions in groups.items():
        cause = f"met a numerical error ({error})"
        cure = f"To get round it, {_SPLIT}. Please report it."
        if error == _MEMORY:
            cause = "ran out of memory"
            cure = f"Run again with more memory or fewer --threads, or {_SPLIT}."
        if step == SEARCH:
            cure += " With --from-scan, only the search is repeated."
        log.warning(
            "The %s of %s region(s) %s: %s. %s %s",
            *(step, f"{len(regions):,}", cause, listing(regions), _LOSSES[step], cure),
        )


def is_of_search(warning: str) -> bool:
    """Whether a stored warning is that of a failed search, which a new search outdates."""
    return warning.startswith(f"The {SEARCH} of ")


def _name(error: Exception) -> str:
    return _MEMORY if isinstance(error, MemoryError) else type(error).__name__
