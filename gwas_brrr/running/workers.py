"""Share the steps of one long task among the cores that it was given."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import NamedTuple, TypeVar

from gwas_brrr.parallel import map_threads
from gwas_brrr.running.forks import as_finished_in_forks

Step = TypeVar("Step")
Result = TypeVar("Result")


class Workers(NamedTuple):
    """A task's cores. They may be processes only if no other task runs in its process."""

    cores: int = 1
    forks: bool = False

    def map(self, work: Callable[[Step], Result], steps: Sequence[Step]) -> list[Result]:
        """Return ``work(step)`` for each step. What a fork changes besides is lost."""
        if self.cores == 1 or len(steps) < 2:
            return list(map(work, steps))
        if not self.forks:
            return list(map_threads(work, steps, self.cores))
        with closing(as_finished_in_forks(work, steps, self.cores)) as arrivals:
            results = dict(arrivals)
        return [results[number] for number in range(len(steps))]
