"""Train the mixture model, and score it in held-out samples on the way.

Each fold gets a chain. Halfway, the chain predicts its held-out samples, and
then goes on with everyone. The model is the mean of the chains' second halves.
"""

import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.cohort.imputation import fill_missing
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.mixture.chain import Problem, State, sweep
from gwas_brrr.mixture.operator import GenotypeOperator
from gwas_brrr.mixture.store import GenotypeStore
from gwas_brrr.mixture.summary import Posterior
from gwas_brrr.parallel import Progress, map_threads, stream
from gwas_brrr.predict.folds import LARGE_COHORT, Fold
from gwas_brrr.predict.levels import unmeasured_levels
from gwas_brrr.predict.training import Adjustment, Dataset
from gwas_brrr.running.checkpoints import Checkpoints

# Checkpoints hold only a chain's count of sweeps, so these numbers belong to their format.
# Judgements: further sweeps add little accuracy, so a fit makes them only while that takes seconds.
_FEWEST_SWEEPS = 100
_MOST_SWEEPS = 300
_AFFORDABLE = 1.5e10  # sweeps x SNPs x traits x samples
_SAMPLER_SAMPLES = 1500  # Measured: a SNP's draw costs as much as its products with so many.
_BURN_IN = 0.3  # of the sweeps; a judgement
_SECOND_BURN_IN = 0.05  # A judgement: the chain needs little time to take in more samples.
_SMALL_CHAINS = 4  # for a small cohort without folds


@dataclass(frozen=True)
class MixtureSettings:
    seed: int
    threads: int
    n_sweeps: int | None = None  # of each chain; by default, by the size of the data
    progress: Progress = lambda done, total: None
    checkpoints: Checkpoints | None = None


class LinearFit(NamedTuple):
    """Traits as the store's values times ``effects``, plus what ``offsets`` fits by covariates."""

    effects: Floats32  # (P, K)
    offsets: Adjustment

    def predict(self, dataset: Dataset, threads: int) -> Floats:
        genetic = GenotypeOperator(_store(dataset), threads).times(self.effects)
        return genetic[dataset.store_rows] + self.offsets.fitted(dataset.covariates)


class MixtureFit(NamedTuple):
    fit: LinearFit
    guesses: list[Floats]  # of each fold's held-out traits
    posterior: Posterior
    n_sweeps: int


def fit_mixture(
    dataset: Dataset, y: Floats, folds: Sequence[Fold], settings: MixtureSettings
) -> MixtureFit:
    """Fit the traits ``y``, which are the data set's on any scale, with NaN where missing."""
    return _Chains(dataset, y, folds, settings).run()


def sweeps_for(n_samples: int, n_snps: int, n_traits: int) -> int:
    affordable = _AFFORDABLE / (n_snps * n_traits * (n_samples + _SAMPLER_SAMPLES))
    return int(np.clip(round(affordable, -1), _FEWEST_SWEEPS, _MOST_SWEEPS))


def _store(dataset: Dataset) -> GenotypeStore:
    assert dataset.store is not None
    return dataset.store


@dataclass(frozen=True)
class _TrainingSet:
    problem: Problem
    rows: Ints  # of the store
    filled: Floats
    covariates: Floats

    @classmethod
    def build(cls, dataset: Dataset, rows: Ints, y: Floats, seed: int, threads: int) -> Self:
        space, missing = CovariateSpace(dataset.covariates[rows]), np.isnan(y)
        # Draws, as conditional means would make a rarely measured trait a sum of the others.
        rng = np.random.default_rng(stream(seed, "mixture", "cells"))
        filled = fill_missing(y, space, (np.ones(len(y), dtype=bool), rng))
        stored = dataset.store_rows[rows]
        problem = Problem(_store(dataset), stored, filled, missing, space.basis, threads)
        return cls(problem, stored, filled, dataset.covariates[rows])

    def linear_fit(self, posterior: Posterior, operator: GenotypeOperator) -> LinearFit:
        problem = self.problem
        effects = posterior.effects * problem.deviations.astype(np.float32)
        left = -operator.times(effects).astype(np.float64)
        for trait in np.unique(problem.gaps.columns):
            is_own = problem.gaps.columns == trait
            rows, moves = problem.gaps.rows[is_own], posterior.cells[is_own]
            # At a level where the trait was never measured, the cells' mean only drifts.
            free = unmeasured_levels(problem.basis, rows)
            left[rows, trait] += (moves - free @ (free.T @ moves)) * problem.deviations[trait]
        return LinearFit(effects, Adjustment.fit(left[self.rows] + self.filled, self.covariates))


class _Chains:
    def __init__(
        self, dataset: Dataset, y: Floats, folds: Sequence[Fold], settings: MixtureSettings
    ) -> None:
        self._dataset, self._settings, store = dataset, settings, _store(dataset)
        self._folds = folds
        self._count = len(folds) or (1 if len(y) >= LARGE_COHORT else _SMALL_CHAINS)
        self._threads = max(settings.threads // self._count, 1)
        asked = settings.n_sweeps or sweeps_for(len(y), store.bounds[-1], y.shape[1])
        self._n_sweeps = max(asked, 2)
        self._halfway = self._n_sweeps // 2 if folds else 0
        self._everyone = self._training_set(np.arange(len(y)), y)
        self._stopped, self._lock, self._n_done = threading.Event(), threading.Lock(), 0
        self._n_due = sum(self._n_sweeps - self._saved_sweeps(i) for i in range(self._count))

    def run(self) -> MixtureFit:
        guesses, threads = [], self._settings.threads
        posterior = Posterior(self._everyone.problem)
        try:
            for state, guess in map_threads(self._chain, range(self._count), threads):
                posterior.add(state)
                guesses.append(guess)
        finally:
            self._stopped.set()  # After Ctrl-C in a notebook, the threads would run on.
        operator = GenotypeOperator(_store(self._dataset), threads)
        fit = self._everyone.linear_fit(posterior, operator)
        return MixtureFit(fit, guesses, posterior, self._n_sweeps)

    def _chain(self, number: int) -> tuple[State, Floats]:
        checkpoints, problem = self._settings.checkpoints, self._everyone.problem
        done, state, guess = 0, None, np.empty(0)
        if checkpoints and (saved := checkpoints.load(number)):
            done, state, guess = int(saved["done"]), State.from_arrays(saved), saved["guess"]
        if done < self._halfway:
            state, guess = self._first_half(number, state, done)
            state, done = State.start(problem, state), self._halfway
        state = state or State.start(problem)
        burn_in = int(self._n_sweeps * (_SECOND_BURN_IN if self._halfway else _BURN_IN))
        sweeps = range(done, self._n_sweeps)
        self._sweep(number, problem, state, sweeps, self._halfway + burn_in, guess)
        if sweeps:
            self._save(number, state, self._n_sweeps, guess)
        return state, guess

    def _first_half(self, number: int, state: State | None, done: int) -> tuple[State, Floats]:
        """Run without the held-out samples, and predict them."""
        fold = self._folds[number]
        training = self._training_set(fold.split[0], fold.train_y)
        state = state or State.start(training.problem)
        sweeps, burn_in = range(done, self._halfway), int(self._n_sweeps * _BURN_IN)
        self._sweep(number, training.problem, state, sweeps, burn_in, np.empty(0))
        posterior = Posterior(training.problem)
        posterior.add(state)
        fit = training.linear_fit(posterior, training.problem.x)
        held_out = self._dataset.subset(fold.split[1])
        return state, fold.new_levels.removed(fit.predict(held_out, self._threads))

    def _sweep(
        self, number: int, problem: Problem, state: State, sweeps: range, first: int, guess: Floats
    ) -> None:
        """Make these ``sweeps``, and keep those from ``first`` on."""
        settings = self._settings
        for done in sweeps:
            if self._stopped.is_set():
                raise CancelledError
            if settings.checkpoints and settings.checkpoints.is_due(number):
                self._save(number, state, done, guess)
            key = stream(settings.seed, "mixture", number, done)
            sweep(problem, state, np.random.Generator(np.random.SFC64(key)), done >= first)
            with self._lock:
                self._n_done += 1
                settings.progress(self._n_done, self._n_due)

    def _training_set(self, rows: Ints, y: Floats) -> _TrainingSet:
        return _TrainingSet.build(self._dataset, rows, y, self._settings.seed, self._threads)

    def _save(self, number: int, state: State, done: int, guess: Floats) -> None:
        if checkpoints := self._settings.checkpoints:
            checkpoints.save(number, state.as_arrays() | {"done": np.array(done), "guess": guess})

    def _saved_sweeps(self, number: int) -> int:
        checkpoints = self._settings.checkpoints
        saved = checkpoints and checkpoints.load(number, ["done"])
        return int(saved["done"]) if saved else 0
