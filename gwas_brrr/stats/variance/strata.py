"""Cut a covariate into groups of samples whose variances can be compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array

from gwas_brrr.arrays import Floats, Ints, Sparse

_MIN_LEVEL = 8  # samples. A judgement: smaller levels of a category are pooled.
_MIN_BIN = 20  # samples. A judgement: a number is cut no finer.
_N_HALVINGS = 3  # Eight bins leave 4% of a normal covariate's variance within them.
_MAX_CODES = 100  # A judgement: a number with more values is no code for batches.


@dataclass(frozen=True)
class Strata:
    """One covariate's finest groups, the cells, and ever finer ways to group them."""

    name: str
    cells: Ints  # (N,)
    groupings: tuple[Ints, ...]  # each cell's group; the coarsest first
    is_ordered: bool

    @classmethod
    def of_category(cls, name: str, levels: Ints) -> "Strata":
        cells = np.unique(levels, return_inverse=True)[1]
        return cls(name, cells, _distinct([_pooled(np.bincount(cells))]), False)

    @classmethod
    def of_number(cls, name: str, values: Floats) -> "Strata":
        """Halve the range again and again at its widest gaps, which finds clusters of any size."""
        distinct, cells, counts = np.unique(values, return_inverse=True, return_counts=True)
        groupings = _halvings(distinct, counts)
        if len(distinct) <= min(len(values) // _MIN_BIN, _MAX_CODES):
            return cls(name, cells, _distinct([*groupings, _pooled(counts)]), True)
        firsts = np.unique(groupings[-1], return_index=True)[1]
        return cls(name, groupings[-1][cells], _distinct([g[firsts] for g in groupings]), True)

    @cached_property
    def n_cells(self) -> int:
        return int(self.cells.max()) + 1

    def ordered_by(self, scores: Floats) -> "Strata":
        """Add the split of a category into levels with low and high ``scores``, (cells,)."""
        if self.is_ordered:
            return self
        order, finest = np.argsort(scores, kind="stable"), self.groupings[-1]
        halves = np.empty_like(finest)
        halves[order] = _halvings(scores[order], np.bincount(self.cells)[order])[0]
        return Strata(self.name, self.cells, _distinct([halves, finest]), True)

    def members(self, grouping: Ints) -> list[Ints]:
        """List each group's samples."""
        groups = grouping[self.cells]
        return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def by_group(grouping: Ints, by_cell: Floats) -> Floats:
    """Sum the cells' rows within each group."""
    sums = np.zeros((grouping.max() + 1, *by_cell.shape[1:]))
    np.add.at(sums, grouping, by_cell)
    return sums


def indicators(covariates: Sequence[Strata]) -> Sparse:
    """Return the 0/1 matrix, (cells, N), of all the covariates' cells in turn."""
    starts = np.cumsum([0, *(one.n_cells for one in covariates)])
    cells = np.column_stack([one.cells.astype(np.int32) for one in covariates])
    cells += starts[:-1].astype(np.int32)
    parts = (
        np.ones(cells.size, np.float32),
        cells.ravel(),
        len(covariates) * np.arange(len(cells) + 1),
    )
    return csc_array(parts, (starts[-1], len(cells)))


def split_cells(covariates: Sequence[Strata], rows: Floats) -> list[Floats]:
    """Split rows in the order of ``indicators`` by covariate."""
    return np.split(rows, np.cumsum([one.n_cells for one in covariates])[:-1])


def _pooled(counts: Ints) -> Ints:
    """Give each level a group, but pool the small ones."""
    is_small = counts < _MIN_LEVEL
    owner = is_small.argmax() if counts[is_small].sum() >= _MIN_LEVEL else counts.argmax()
    return np.unique(np.where(is_small, owner, np.arange(len(counts))), return_inverse=True)[1]


def _halvings(ascending: Floats, counts: Ints) -> list[Ints]:
    edges, groupings = [0, len(counts)], []
    for _ in range(_N_HALVINGS):
        edges = sorted([*edges, *_best_cuts(ascending, counts, edges)])
        groupings.append(np.repeat(np.arange(len(edges) - 1), np.diff(edges)))
    return groupings


def _best_cuts(ascending: Floats, counts: Ints, edges: list[int]) -> Iterator[int]:
    """Cut each bin where that leaves the least variance within its two parts."""
    for start, stop in pairwise(edges):
        values, weights = ascending[start:stop], counts[start:stop]
        below = np.cumsum(weights, dtype=float)[:-1]
        above = weights.sum() - below
        if (is_allowed := np.minimum(below, above) >= _MIN_BIN).any():
            sums = np.cumsum(weights * (values - np.average(values, weights=weights)))[:-1]
            yield start + 1 + int(np.where(is_allowed, sums**2 / (below * above), -1).argmax())


def _distinct(groupings: list[Ints]) -> tuple[Ints, ...]:
    """Keep one grouping with each number of groups above 1."""
    return tuple({int(one.max()): one for one in groupings if one.max()}.values())
