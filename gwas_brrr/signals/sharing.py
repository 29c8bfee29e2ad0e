"""Spread a chromosome's search over its cores, though each step depends on those before it.

Other cores only compute ahead what the search is likely to ask for. It then takes its own steps
in their own order, and finds most answers in its caches.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np

from gwas_brrr.running.workers import Workers
from gwas_brrr.signals.caches import Memo
from gwas_brrr.signals.linked import LinkedRegions
from gwas_brrr.signals.task import are_adjacent

Step = TypeVar("Step")
Result = TypeVar("Result")

WORTH_FORKS = 16  # regions or signals: a judgement, of their time against that of forking
_PARTS_PER_CORE = 4  # A judgement: cores finish together, and few results are sent.
# A retest with fewer multiplications is mostly small steps, for which threads would only take
# turns. A judgement.
_WORTH_THREADS = 10**7


class Sharing:
    def __init__(self, linked: LinkedRegions, workers: Workers | None = None) -> None:
        self._linked, self._workers, rank = linked, workers or Workers(), linked.rank
        size = float(np.median([len(region.variants) for region in linked.regions]))
        is_heavy = size * (rank * (rank + size) + 10 * linked.n_rows) > _WORTH_THREADS
        self.threads = Workers(self._workers.cores if is_heavy else 1)  # for a few steps at a time

    def workers_for(self, n_steps: int) -> Workers:
        return self._workers if self._workers.forks and n_steps >= WORTH_FORKS else self.threads

    def map(self, work: Callable[[Step], Result], steps: Sequence[Step]) -> list[Result]:
        """Return ``work(step)`` for each step, and keep what was computed on the way."""
        workers = self.workers_for(len(steps))
        size = max(len(steps) // (_PARTS_PER_CORE * workers.cores), 1)
        parts = [steps[start : start + size] for start in range(0, len(steps), size)]
        results = self.map_parts(lambda part: list(map(work, part)), parts, workers)
        return [result for part in results for result in part]

    def map_parts(
        self, work: Callable[[Step], Result], parts: Sequence[Step], workers: Workers
    ) -> list[Result]:
        linked = self._linked
        if not workers.forks or workers.cores == 1:
            return workers.map(work, parts)

        def with_news(part: Step) -> tuple[Result, Memo, Memo]:
            n_known, known = len(linked.memo), set(linked.products.contents())
            result = work(part)
            products = {k: one for k, one in linked.products.contents().items() if k not in known}
            return result, dict(islice(linked.memo.items(), n_known, None)), products

        results = []
        for result, memo, products in workers.map(with_news, parts):
            results.append(result)
            linked.memo.update(memo)
            for key, value in products.items():
                linked.products.add(key, value)
        return results

    def rehearse(self, search: Callable[[list[int]], set[int]], significant: list[int]) -> None:
        """Search stretches of the chromosome on their own, and find their SNPs' LD with all.

        Where the stretches are not linked, the whole search asks for just the same.
        """
        linked, workers = self._linked, self.workers_for(len(significant))
        if workers.cores == 1 or linked.has_chance_links:
            return
        size, stretches = len(significant) / (_PARTS_PER_CORE * workers.cores), [significant[:1]]
        for number in significant[1:]:
            is_apart = not are_adjacent(linked.regions[stretches[-1][-1]], linked.regions[number])
            if is_apart and len(stretches[-1]) >= size:
                stretches.append([])
            stretches[-1].append(number)
        if len(stretches) > 1:
            snps = sorted(set[int]().union(*self.map_parts(search, stretches, workers)))
            rows = self.map(lambda number: linked.influence(number, snps), significant)
            for number, row in zip(significant, rows, strict=True):
                linked.influences[number].update(zip(snps, row, strict=True))
