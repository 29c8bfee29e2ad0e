"""Choose a method's settings, or a blend of methods, by cross-validation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, groupby, pairwise, product
from typing import NamedTuple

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
    def best_number(self) -> int:
        return int(self.relative_errors.argmin())

    @property
    def best(self) -> Point:
        return self.points[self.best_number]

    @property
    def choices(self) -> list[int]:
        """For each fold, the point that the others prefer. The best point would flatter it."""
        by_fold = self.errors.sum(axis=2)
        return list((by_fold.sum(axis=1, keepdims=True) - by_fold).argmin(axis=0).tolist())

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


class Tuned(NamedTuple):
    search: Search
    guess: Callable[[int, int], Floats]  # A point's number and a fold's give its predictions.

    def held_out(self) -> list[Floats]:
        """Predict each fold with settings that it had no part in choosing."""
        return [self.guess(point, fold) for fold, point in enumerate(self.search.choices)]


class Tuner:
    """Cross-validation on folds that are built once, for all methods and grid points.

    Building a fold takes the most memory, so ``builders`` can hold that to fewer threads.
    """

    def __init__(
        self,
        dataset: Dataset,
        splitter: Splitter,
        seed: int,
        threads: int,
        keep_rows: bool = False,
        builders: int | None = None,
    ) -> None:
        self._n_traits, self._seed, self._threads = dataset.y.shape[1], seed, threads
        groups = [list(same) for _, same in groupby(splitter(dataset), lambda one: id(one[0]))]
        joined = [(same[0][0], np.concatenate([test for _, test in same])) for same in groups]
        build = partial(Fold.build, dataset, keep_rows=keep_rows)
        # Splits with the very same training set are fitted as one, and scored apart.
        self.training_sets = list(map_threads(build, joined, builders or threads))
        self._places = [
            (number, slice(*bounds))
            for number, same in enumerate(groups)
            for bounds in pairwise(accumulate((len(test) for _, test in same), initial=0))
        ]
        self.folds = [self.training_sets[number].part(rows) for number, rows in self._places]

    def tune(self, method: Method, tick: Callable[[], None] = lambda: None) -> Tuned:
        points, errors = method.grid(self._n_traits), []

        def guess(point: int, number: int) -> Floats:
            # Grid points share a fold's random numbers, so that they differ by settings alone.
            seed = stream(self._seed, "fold", number)
            return method.predict(self.training_sets[number], points[point], seed, True)

        def score(task: tuple[int, int]) -> list[Floats]:
            return self._errors(task[1], guess(*task))

        tasks = product(range(len(points)), range(len(self.training_sets)))
        for rows in map_threads(score, tasks, self._threads):
            errors += rows
            tick()
        return self._as_tuned(points, errors, cache(guess))

    def score(self, guesses: Sequence[Floats]) -> Tuned:
        """Score a method without settings, from its predictions for each training set."""
        errors = [row for pair in enumerate(guesses) for row in self._errors(*pair)]
        return self._as_tuned([{}], errors, lambda _, number: guesses[number])

    def blend(self, parts: Mapping[str, Tuned]) -> Search:
        """Search the weights, which sum to one, of methods at their own best settings."""
        return self._blend_at(parts, [part.search.best_number for part in parts.values()])

    def held_out_blend(self, parts: Mapping[str, Tuned]) -> list[Floats]:
        """Predict each fold with the settings and weights that the other folds prefer."""

        @cache  # Folds often choose the same settings.
        def weights_by_fold(points: tuple[int, ...]) -> list[list[float]]:
            search = self._blend_at(parts, points)
            return [list(search.points[choice].values()) for choice in search.choices]

        points_by_fold = zip(*(part.search.choices for part in parts.values()), strict=True)
        return [
            np.tensordot(weights_by_fold(points)[fold], _guesses(parts, points, fold), 1)
            for fold, points in enumerate(points_by_fold)
        ]

    def _blend_at(self, parts: Mapping[str, Tuned], points: Sequence[int]) -> Search:
        steps = product(range(_BLEND_STEPS + 1), repeat=len(parts) - 1)
        rows = [(*row, _BLEND_STEPS - sum(row)) for row in steps if sum(row) <= _BLEND_STEPS]
        weights = np.array(rows) / _BLEND_STEPS

        def score(fold: int) -> Floats:
            misses = np.nan_to_num(_guesses(parts, points, fold) - self.folds[fold].test_y)
            products = np.einsum("ank,bnk->abk", misses, misses)
            return np.asarray(np.einsum("wa,abk,wb->wk", weights, products, weights))

        errors = np.stack(list(map_threads(score, range(len(self.folds)), self._threads)), axis=1)
        return self._as_search([dict(zip(parts, w, strict=True)) for w in weights.tolist()], errors)

    def _errors(self, number: int, guess: Floats) -> list[Floats]:
        pairs = zip(self.folds, self._places, strict=True)
        return [fold.errors(guess[rows]) for fold, (own, rows) in pairs if own == number]

    def _as_tuned(
        self, points: list[Point], errors: list[Floats], guess: Callable[[int, int], Floats]
    ) -> Tuned:
        def of_fold(point: int, fold: int) -> Floats:
            number, rows = self._places[fold]
            return guess(point, number)[rows]

        search = self._as_search(points, np.reshape(errors, (len(points), len(self.folds), -1)))
        return Tuned(search, of_fold)

    def _as_search(self, points: list[Point], errors: Floats) -> Search:
        return Search(points, errors, np.array([fold.errors(0.0) for fold in self.folds]))


def _guesses(parts: Mapping[str, Tuned], points: Sequence[int], fold: int) -> Floats:
    pairs = zip(parts.values(), points, strict=True)
    return np.array([part.guess(point, fold) for part, point in pairs])
