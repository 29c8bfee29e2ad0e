"""Choose a method's settings, or a blend of methods, by cross-validation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.parallel import map_threads, stream
from gwas_brrr.predict.folds import Fold, Splitter
from gwas_brrr.predict.methods import Method, Point
from gwas_brrr.predict.training import Dataset

_BLEND_STEPS = 10  # A judgement: finer weights than tenths would fit the folds' noise.


@dataclass(frozen=True)
class Search:
    points: list[Point]
    errors: Floats  # (points, folds, K) sums of squares
    baseline: Floats  # (folds, K), of predicting the mean

    @property
    def relative_errors(self) -> Floats:
        """Each point's error, relative to predicting the mean."""
        return np.asarray(self.errors.sum(axis=(1, 2)) / (self.baseline.sum() or 1.0))

    @property
    def best(self) -> Point:
        return self.points[int(self.relative_errors.argmin())]

    def held_out_errors(self) -> Floats:
        """Return the errors, (folds, K), each fold at the point that the other folds prefer.

        The best point's own errors would flatter it.
        """
        by_fold = self.errors.sum(axis=2)
        choices = (by_fold.sum(axis=1, keepdims=True) - by_fold).argmin(axis=0)
        return np.asarray(self.errors[choices, np.arange(len(choices))])

    def edge_warning(self, n_traits: int) -> str | None:
        """Return a warning if a wider grid might do better."""
        best, edges = self.best, []
        snrs = {p["snr"] for p in self.points if not isinstance(p.get("snr", ""), str)}
        if len(snrs) > 1 and best["snr"] in (min(snrs), max(snrs)):
            edges.append(f"SNR, {best['snr']:.3g},")
        ranks = {p["rank"] for p in self.points if not isinstance(p.get("rank", ""), str)}
        if len(ranks) > 1 and best["rank"] == max(ranks) < n_traits:
            edges.append(f"rank, {best['rank']},")
        if not edges:
            return None
        return (
            f"The best {' and the best '.join(edges)} lies at the edge of the grid; a value "
            "beyond it may predict better."
        )


class Tuner:
    """Cross-validation on folds that are built once, for all methods and grid points."""

    def __init__(
        self, dataset: Dataset, splitter: Splitter, seed: int, threads: int, keep_rows: bool = False
    ) -> None:
        self._n_traits, self._seed, self._threads = dataset.y.shape[1], seed, threads
        build = partial(Fold.build, dataset, keep_rows=keep_rows)
        self.folds = list(map_threads(build, splitter(dataset), threads))

    def search(self, method: Method, tick: Callable[[], None] = lambda: None) -> Search:
        folds, points = self.folds, method.grid(self._n_traits)

        def score(task: tuple[Point, int]) -> Floats:
            return folds[task[1]].errors(self._predict(method, *task))

        errors = []
        for row in map_threads(score, product(points, range(len(folds))), self._threads):
            errors.append(row)
            tick()
        return self._as_search(points, np.reshape(errors, (len(points), len(folds), -1)))

    def blend(self, parts: Mapping[str, tuple[Method, Point]]) -> Search:
        """Search the weights, which sum to one, of methods at their own best settings."""
        steps = product(range(_BLEND_STEPS + 1), repeat=len(parts))
        weights = np.array([row for row in steps if sum(row) == _BLEND_STEPS]) / _BLEND_STEPS

        def score(number: int) -> Floats:
            guesses = np.array([self._predict(*part, number) for part in parts.values()])
            misses = np.nan_to_num(guesses - self.folds[number].test_y)
            products = np.einsum("ank,bnk->abk", misses, misses)
            return np.asarray(np.einsum("wa,abk,wb->wk", weights, products, weights))

        errors = np.stack(list(map_threads(score, range(len(self.folds)), self._threads)), axis=1)
        return self._as_search([dict(zip(parts, w, strict=True)) for w in weights.tolist()], errors)

    def _predict(self, method: Method, point: Point, number: int) -> Floats:
        # Grid points share a fold's random numbers, so that they differ by their settings alone.
        return method.predict(self.folds[number], point, stream(self._seed, "fold", number), True)

    def _as_search(self, points: list[Point], errors: Floats) -> Search:
        return Search(points, errors, np.array([fold.errors(0.0) for fold in self.folds]))
