"""Gibbs updates on the side of the traits: loadings, noise variances and shrinkage.

``gram`` is F'F and ``cross`` is F'Y, for the factors F. Traits are the innermost loop throughout,
so that all of them are updated in vector instructions.
"""

import numpy as np

from gwas_brrr.arrays import Floats
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import inlined, kernel
from gwas_brrr.kernels.lanes import WIDTH, lane_sum, load, root, spread, store
from gwas_brrr.model.products import add_product, inverse_cholesky, row_products, transposed
from gwas_brrr.model.state import State
from gwas_brrr.model.variates import gamma_twos, normals

NOISE_SHAPE = 2.2  # Of the Gamma prior on each trait's noise precision.
NOISE_RATE = 0.5  # Of that prior.
_TILE = 4 * WIDTH  # Traits factorised side by side: enough to hide the wait for a square root.


@kernel
def factor_precisions(state: State) -> Floats:
    """Return each factor's prior precision: the squared running product of its group's steps."""
    keep_compact()
    precisions = np.empty(len(state.shrinkage_steps))
    for factor in range(len(precisions)):
        before = 1.0 if factor == 0 or factor == state.n_signal else precisions[factor - 1]
        precisions[factor] = before * state.shrinkage_steps[factor] ** 2
    return precisions


@kernel
def draw_loadings(
    state: State, gram: Floats, cross: Floats, first: int, rng: np.random.Generator
) -> None:
    """Draw the loadings of the factors from ``first`` on: one Cholesky factorisation per trait."""
    keep_compact()
    n_factors, n_traits = state.loadings.shape
    loadings, variances = state.loadings, state.noise_variances.reshape(1, n_traits)
    precisions, noise = factor_precisions(state), normals(rng, n_factors, n_traits)
    # Factorises variance x precision, for a tile of traits. Row i * n_factors + j of ``lower`` is
    # entry (i, j), with reciprocals on the diagonal.
    lower, solved = np.empty((n_factors * n_factors, _TILE)), np.empty((n_factors, _TILE))
    for start in range(0, n_traits, _TILE):
        for j in range(first, n_factors):
            row = j * n_factors
            for at in range(0, _TILE, WIDTH):
                trait = start + at
                prior = precisions[j] * load(state.local_precisions, j, trait)
                pivot, target = (
                    gram[j, j] + load(variances, 0, trait) * prior,
                    load(cross, j, trait),
                )
                for k in range(first):
                    target -= gram[j, k] * load(loadings, k, trait)
                for k in range(first, j):
                    entry = load(lower, row + k, at)
                    pivot -= entry * entry
                    target -= entry * load(solved, k, at)
                scale = 1.0 / root(pivot)
                store(lower, row + j, at, scale)
                store(solved, j, at, target * scale)
            for i in range(j + 1, n_factors):
                _eliminate(lower, gram[i, j], i * n_factors, row, first, j)
        for i in range(n_factors - 1, first - 1, -1):
            for at in range(0, _TILE, WIDTH):
                deviation = root(load(variances, 0, start + at))
                target = load(solved, i, at) + deviation * load(noise, i, start + at)
                for k in range(i + 1, n_factors):
                    target -= load(lower, k * n_factors + i, at) * load(solved, k, at)
                target *= load(lower, i * n_factors + i, at)
                store(solved, i, at, target)
                store(loadings, i, start + at, target)


@inlined
def _eliminate(lower: Floats, entry: float, row: int, pivot_row: int, first: int, j: int) -> None:
    """Compute column ``j`` of a row of the Cholesky factors, for a whole tile."""
    a = b = c = d = spread(entry)
    for k in range(first, j):
        a -= load(lower, row + k, 0) * load(lower, pivot_row + k, 0)
        b -= load(lower, row + k, WIDTH) * load(lower, pivot_row + k, WIDTH)
        c -= load(lower, row + k, 2 * WIDTH) * load(lower, pivot_row + k, 2 * WIDTH)
        d -= load(lower, row + k, 3 * WIDTH) * load(lower, pivot_row + k, 3 * WIDTH)
    store(lower, row + j, 0, a * load(lower, pivot_row + j, 0))
    store(lower, row + j, WIDTH, b * load(lower, pivot_row + j, WIDTH))
    store(lower, row + j, 2 * WIDTH, c * load(lower, pivot_row + j, 2 * WIDTH))
    store(lower, row + j, 3 * WIDTH, d * load(lower, pivot_row + j, 3 * WIDTH))


@kernel
def draw_noise_variances(
    state: State, gram: Floats, cross: Floats, totals: Floats, dof: int, rng: np.random.Generator
) -> None:
    """Draw each trait's residual variance; ``totals`` holds its sum of squares."""
    keep_compact()
    n_factors, n_traits = state.loadings.shape
    fitted, change = np.zeros((n_factors, n_traits)), np.empty((1, n_traits))
    add_product(gram, state.loadings, fitted)
    for trait in range(0, n_traits, WIDTH):
        total = spread(0.0)
        for factor in range(n_factors):
            slope = load(fitted, factor, trait) - 2.0 * load(cross, factor, trait)
            total += load(state.loadings, factor, trait) * slope
        store(change, 0, trait, total)
    for trait in range(n_traits):
        rate = NOISE_RATE + max(totals[trait] + change[0, trait], 0.0) / 2
        state.noise_variances[trait] = rate / rng.standard_gamma(NOISE_SHAPE + dof / 2)


@kernel
def draw_local_precisions(
    state: State, first: int, energies: Floats, rng: np.random.Generator
) -> None:
    """Draw local precisions from factor ``first`` on, and store the weighted squared loadings."""
    keep_compact()
    precisions = factor_precisions(state)
    # The prior has three degrees of freedom, which makes the conditional a Gamma(2).
    gammas = gamma_twos(rng, len(precisions), len(state.noise_variances))
    for factor in range(first, len(precisions)):
        energy = spread(0.0)
        for trait in range(0, gammas.shape[1], WIDTH):
            loading = load(state.loadings, factor, trait)
            square = loading * loading
            local = 2.0 * load(gammas, factor, trait) / (3.0 + precisions[factor] * square)
            store(state.local_precisions, factor, trait, local)
            energy += local * square
        energies[factor] = lane_sum(energy)


@kernel
def draw_shrinkage(
    state: State, first: int, stop: int, energies: Floats, n_terms: int, rng: np.random.Generator
) -> None:
    """Draw the steps of one group of factors; each of ``energies`` sums ``n_terms`` squares."""
    keep_compact()
    steps = state.shrinkage_steps
    before = 1.0
    for factor in range(first, stop):
        energy, others = before * energies[factor], before
        for later in range(factor + 1, stop):
            others *= steps[later] ** 2
            energy += others * energies[later]
        shape = state.shrinkage_shapes[factor] + n_terms * (stop - factor)
        steps[factor] = draw_step(shape, energy, rng)
        before *= steps[factor] ** 2


@kernel
def draw_step(shape: float, energy: float, rng: np.random.Generator) -> float:
    """Draw exactly from x^(shape - 1) exp(-x - energy x^2 / 2).

    The envelope replaces x^2 by its tangent, and accepts over two thirds of its proposals.
    """
    tangent = 2 * shape / (1 + np.sqrt(1 + 4 * energy * shape))
    while True:
        proposal: float = rng.standard_gamma(shape) / (1 + energy * tangent)
        # Written so that a NaN ends the loop; the chain's driver then reports it.
        if not rng.standard_exponential() < energy * (proposal - tangent) ** 2 / 2:
            return proposal


@kernel
def draw_correlated_loadings(
    state: State, gram: Floats, cross: Floats, energies: Floats, rng: np.random.Generator
) -> None:
    """Draw each signal factor's loadings with the residual correlation as their prior.

    That correlation is low-rank plus diagonal, so a row is a mix of the hidden factors' patterns
    plus independent terms. The mix is drawn with the row integrated out, and then the row.
    """
    n_factors, n_traits = state.loadings.shape
    n_signal, n_hidden = state.n_signal, n_factors - state.n_signal
    patterns, unique = np.empty((n_hidden, n_traits)), np.empty(n_traits)
    for trait in range(n_traits):
        variance = state.noise_variances[trait]
        for j in range(n_hidden):
            size = np.sqrt(state.factor_variances[n_signal + j])
            patterns[j, trait] = size * state.loadings[n_signal + j, trait]
            variance += patterns[j, trait] ** 2
        for j in range(n_hidden):
            patterns[j, trait] /= np.sqrt(variance)
        unique[trait] = state.noise_variances[trait] / variance
    precisions = factor_precisions(state)
    scores, weighted = np.empty((1, n_traits)), np.empty((n_hidden, n_traits))
    for factor in range(n_signal):
        prior, size = precisions[factor], gram[factor, factor]
        for trait in range(n_traits):
            scores[0, trait] = cross[factor, trait]
            for other in range(n_factors):
                if other != factor:
                    scores[0, trait] -= gram[factor, other] * state.loadings[other, trait]
            divisor = state.noise_variances[trait] + size * unique[trait] / prior
            for j in range(n_hidden):
                weighted[j, trait] = patterns[j, trait] / divisor
        precision = row_products(weighted, patterns)
        for i in range(n_hidden):
            for j in range(n_hidden):
                precision[i, j] = size * precision[i, j] + (prior if i == j else 0.0)
        whitener = inverse_cholesky(precision)
        white = row_products(row_products(scores, weighted), whitener)
        for j in range(n_hidden):
            white[0, j] += rng.standard_normal()
        mix = row_products(white, transposed(whitener, 1.0))
        centre = np.zeros((1, n_traits))
        add_product(mix, patterns, centre)
        energies[factor] = row_products(mix, mix)[0, 0]
        for trait in range(n_traits):
            specific, noise = prior / unique[trait], state.noise_variances[trait]
            variance = 1.0 / (specific + size / noise)
            mean = variance * (specific * centre[0, trait] + scores[0, trait] / noise)
            state.loadings[factor, trait] = mean + np.sqrt(variance) * rng.standard_normal()
            deviation = state.loadings[factor, trait] - centre[0, trait]
            energies[factor] += deviation**2 / unique[trait]
