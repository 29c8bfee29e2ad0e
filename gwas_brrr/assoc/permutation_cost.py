"""Tell the user early if permutations will be most of a long scan."""

import logging
from dataclasses import dataclass, field
from time import monotonic

from gwas_brrr.results.rows import ScanRow

log = logging.getLogger(__name__)

# Judgements, in seconds: of a scan that is worth starting again, and of a sample that shows it.
_LONG = 120
_ENOUGH = 10


@dataclass
class PermutationCost:
    """The time that a scan's finished regions took, of ``n_regions`` to be tested."""

    n_regions: int
    _start: float = field(default_factory=lambda: monotonic())
    _n_done: int = 0
    _seconds: float = 0.0
    _permuting: float = 0.0
    _is_told: bool = False

    def add(self, rows: list[ScanRow]) -> None:
        self._n_done += len(rows)
        self._seconds += sum(row.seconds for row in rows)
        self._permuting += sum(row.permuting_seconds for row in rows)
        elapsed = monotonic() - self._start
        if self._is_told or elapsed < _ENOUGH or self._permuting <= self._seconds / 2:
            return
        if (left := elapsed * (self.n_regions / self._n_done - 1)) > _LONG:
            self._is_told = True
            log.info(
                "Permutations have taken %.0f%% of the time so far, and about %s minutes are left. "
                "They give only p_perm and p_perm_omnibus. To skip them, start again with "
                "--permutations 0; a lower --permute-below checks fewer regions.",
                100 * self._permuting / self._seconds,
                f"{left / 60:,.0f}",
            )
