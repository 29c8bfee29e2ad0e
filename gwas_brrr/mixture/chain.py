"""One Gibbs chain of the mixture model, on one set of training samples."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, blocks
from gwas_brrr.mixture.dense_blocks import Changes
from gwas_brrr.mixture.effects import NO_EFFECT, draw_effects
from gwas_brrr.mixture.missing import Gaps, draw_cells
from gwas_brrr.mixture.operator import GenotypeOperator
from gwas_brrr.mixture.prior import (
    Parameters,
    Prior,
    Sums,
    draw_scales,
    inverse,
    trait_covariance,
)
from gwas_brrr.mixture.store import GenotypeStore

_NOTHING_LEFT = 1e-10  # Rounding's share of a trait's deviation, once the covariates are out.


class Problem:
    """Some ``rows`` of the genotypes, with traits that are standardised given the covariates.

    ``filled`` has a first guess in its ``missing`` cells, and ``basis`` is an orthonormal basis of
    the covariates and the intercept. Both have a row for each of ``rows``.
    """

    def __init__(
        self,
        source: GenotypeStore,
        rows: Ints,
        filled: Floats,
        missing: Bools,
        basis: Floats,
        threads: int,
    ) -> None:
        traits = filled - basis @ (basis.T @ filled)
        self.dof = len(rows) - basis.shape[1]
        deviations = np.sqrt(np.sum(traits**2, axis=0) / self.dof)
        varies = deviations > _NOTHING_LEFT * np.abs(filled).max(axis=0)
        self.deviations: Floats = deviations * varies
        traits *= varies / np.where(varies, deviations, 1)
        centre = trait_covariance(traits, self.dof)
        self.prior = Prior.around(centre, source.n_samples, source.bounds[-1])

        def spread(values: NDArray[Any], kind: type) -> NDArray[Any]:
            everyone: NDArray[Any] = np.zeros((source.n_samples, *values.shape[1:]), dtype=kind)
            everyone[rows] = values
            return everyone

        self.traits: Floats32 = spread(traits, np.float32)
        self.basis: Floats = spread(basis, np.float64)
        self.gaps = Gaps.of(spread(missing, np.bool_))
        self.x = GenotypeOperator(source, threads, spread(np.ones(len(rows)), np.bool_))
        self.ld = self.x.block_ld(self.basis)

    def project(self, columns: Floats32) -> None:
        """Regress the covariates out of ``columns``, in place."""
        parts = list(blocks(*columns.shape))
        slopes = sum(self.basis[rows].T @ columns[rows] for rows in parts)
        for rows in parts:
            columns[rows] -= self.basis[rows] @ slopes


@dataclass
class State:
    """All that a chain needs to go on, on the scale of the standardised traits.

    Checkpoints store these fields, and those of ``Parameters``, by name.
    """

    parameters: Parameters
    effects: Floats32  # (P, K)
    labels: NDArray[np.int32]  # (P,): each SNP's class
    genetic: Floats32  # (N, K): X effects, free of the covariates
    shared: Floats32  # (N, K): the part of that from shared effects
    residuals: Floats32  # (N, K), free of them too
    cells: Floats  # each missing cell, less its first guess
    # Sums over the kept sweeps:
    effect_sum: Floats32  # of the conditional means, which vary less than the draws
    cell_sum: Floats
    genetic_sum: Floats  # (K, K), of the genetic values' covariance
    explained: Floats  # (kept sweeps, K): the genetic values' share of the variance

    @classmethod
    def start(cls, problem: Problem, earlier: "State | None" = None) -> Self:
        """Start without any effect, or where a chain on other samples has ended."""
        shape = problem.x.n_snps, problem.traits.shape[1]
        if earlier:
            parameters, effects, labels = earlier.parameters, earlier.effects, earlier.labels
            is_shared = np.zeros((len(labels), 1), dtype=bool)
            is_shared[problem.prior.shared_snps(labels)] = True
            genetic, shared = problem.x.times(effects), problem.x.times(effects * is_shared)
            problem.project(genetic)
            problem.project(shared)
        else:
            parameters, effects = problem.prior.start(shape[0]), np.zeros(shape, np.float32)
            labels = np.full(shape[0], NO_EFFECT, np.int32)
            genetic, shared = np.zeros_like(problem.traits), np.zeros_like(problem.traits)
        return cls(
            parameters,
            effects,
            labels,
            genetic,
            shared,
            residuals=problem.traits - genetic,
            cells=np.zeros(len(problem.gaps.rows)),
            effect_sum=np.zeros(shape, np.float32),
            cell_sum=np.zeros(len(problem.gaps.rows)),
            genetic_sum=np.zeros((shape[1], shape[1])),
            explained=np.empty((0, shape[1])),
        )

    def as_arrays(self) -> dict[str, NDArray[Any]]:
        own = {name: value for name, value in vars(self).items() if name != "parameters"}
        return own | vars(self.parameters)

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]]) -> Self:
        parameters = Parameters(**{one.name: arrays[one.name] for one in fields(Parameters)})
        return cls(parameters, **{one.name: arrays[one.name] for one in fields(cls)[1:]})


def sweep(problem: Problem, state: State, rng: np.random.Generator, is_kept: bool) -> None:
    """Update everything once. The covariates' effects are integrated out."""
    prior, now = problem.prior, state.parameters
    precision = inverse(now.noise)
    update_effects(problem, state, precision, rng, is_kept)
    genetic = update_scales(problem, state, precision, rng)
    scatter = _gram(state.residuals, state.residuals)
    prior.draw_noise(now, scatter, problem.dof, rng)
    prior.draw_shared(now, state.effects, state.labels, rng)
    prior.draw_weights(now, state.labels, rng)
    update_cells(problem, state, rng)
    if is_kept:
        total = genetic.diagonal() + scatter.diagonal()
        shares = genetic.diagonal() / np.where(problem.deviations > 0, total, np.inf)
        state.explained = np.vstack([state.explained, shares])
        state.genetic_sum += genetic / problem.dof
        state.cell_sum += state.cells


def update_effects(
    problem: Problem, state: State, precision: Floats, rng: np.random.Generator, is_kept: bool
) -> None:
    """Draw each SNP's effects in turn."""
    classes, n_traits = problem.prior.classes(state.parameters, precision), len(precision)
    # The products are with raw SNPs, so the residuals gain a part along the covariates: Q'R.
    along = np.zeros((problem.basis.shape[1], n_traits))
    total = state.effect_sum if is_kept else state.effect_sum[:0]

    def respond(number: int, scores: Floats) -> tuple[Changes, Changes]:
        snps, (gram, overlap) = problem.x.slices[number], problem.ld[number]
        scores -= overlap @ along
        uniforms, noise = rng.random(len(scores)), rng.standard_normal(scores.shape)
        own = state.effects[snps], state.labels[snps], total[snps]
        drawn = draw_effects(classes, gram, scores, uniforms, noise, *own)
        kinds = Changes(*drawn[:2]), Changes(*drawn[2:])
        for moved, changes in kinds:
            along[:] -= overlap[moved].T @ changes
        return kinds

    state.genetic += state.residuals
    problem.x.sweep(state.residuals, state.shared, respond)
    problem.project(state.shared)
    problem.project(state.residuals)
    state.genetic -= state.residuals


def update_scales(
    problem: Problem, state: State, precision: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the scales of the components and of the traits, and return the genetic values' G'G."""
    now, residuals = state.parameters, state.residuals
    sums = Sums(_gram(state.shared, state.shared), _gram(state.shared, residuals))
    to_change = problem.prior.draw_components(now, sums, precision, rng)
    snps = problem.prior.shared_snps(state.labels)
    for part in blocks(len(snps), len(precision)):
        state.effects[snps[part]] += state.effects[snps[part]] @ to_change
    for rows in blocks(*residuals.shape):
        change = (state.shared[rows] @ to_change).astype(np.float32)
        state.shared[rows] += change
        state.genetic[rows] += change
        residuals[rows] -= change

    sums = Sums(_gram(state.genetic, state.genetic), _gram(state.genetic, residuals))
    ratios = draw_scales(now, sums, precision, rng).astype(np.float32)
    residuals += state.genetic * (1 - ratios)
    for values in (state.effects, state.genetic, state.shared):
        values *= ratios
    return np.asarray(sums.squares * np.outer(ratios, ratios))


def update_cells(problem: Problem, state: State, rng: np.random.Generator) -> None:
    """Draw the covariates' effects, and then the missing cells."""
    if not len(state.cells):
        return
    noise = state.parameters.noise
    slopes = rng.standard_normal((problem.basis.shape[1], len(noise))) @ np.linalg.cholesky(noise).T
    state.residuals += problem.basis @ slopes
    chance = rng.standard_normal(len(state.cells))
    draw_cells(problem.gaps, inverse(noise), chance, state.residuals, state.cells)
    problem.project(state.residuals)


def _gram(left: Floats32, right: Floats32) -> Floats:
    """Return left'right in double precision, which near-singular traits need."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for rows in blocks(*left.shape):
        total += left[rows].T.astype(np.float64) @ right[rows]
    return total
