"""One result for a gene, from the tests of several sets of its variants."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.stats.guard import Guard
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.suite import RegionTests, Suite, data_sets
from gwas_brrr.stats.tails import simes

_JOINED = (
    "p_brrr",
    "p_factor",
    "p_lm",
    "p_cca",
    "p_multi_snp",
    "p_one_snp",
    "p_burden",
    "p_skat",
    "p_omnibus",
)


def joined_tests(masks: Sequence[RegionTests]) -> tuple[RegionTests, int]:
    """The gene's result, and the number of the mask with the least p_omnibus.

    Each test's p-values are joined by Simes' rule, which holds for masks that overlap and is
    exact for those that do not. PTVE and the leading SNPs and trait are the best mask's.
    """
    best = min(range(len(masks)), key=lambda number: masks[number].p_omnibus)
    if len(masks) == 1:
        return masks[0], best
    p = {name: simes([getattr(one, name) for one in masks]) for name in _JOINED}
    tests = masks[best]._replace(
        p_combined=simes([p["p_brrr"], p["p_factor"], p["p_lm"], p["p_cca"]]),
        is_shrunk=any(one.is_shrunk for one in masks),
        **p,  # type: ignore[arg-type]
    )
    return tests, best


def strengths(
    test: str,
    suite: Suite,
    masks: Sequence[tuple[RegionStatistics, Guard | None]],
    batches: Iterable[Sequence[RegionStatistics]],
) -> Iterator[Floats]:
    """-log of the test's joined p-value in each data set; 0 where it is surely below the observed.

    Each of ``batches`` holds the same data sets for every mask.
    """
    guards = [guard for _, guard in masks]

    def p_value(regions: Iterable[RegionStatistics]) -> float:
        return simes([suite.test(test, *mask).p for mask in zip(regions, guards, strict=True)])

    level = 1.01 * p_value(region for region, _ in masks)
    for batch in batches:
        reaches = np.logical_or.reduce([suite.may_reach(test, level, own) for own in batch])
        values, rivals = np.zeros(len(reaches)), np.flatnonzero(reaches)
        sets = zip(*(data_sets(own, rivals) for own in batch), strict=True)
        values[rivals] = [-math.log(p_value(regions)) for regions in sets]
        yield values
