"""Draw the class and the effects of each SNP in a block, given those of all other SNPs.

A SNP's scores, x'(residuals without it), are kept in two sets of coordinates side by side. In the
first, the noise and the shared effects both have a diagonal covariance. The second is the scores
times the noise's precision, which tests an effect on one trait.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.kernels.instructions import keep_compact
from gwas_brrr.kernels.jit import inlined, kernel
from gwas_brrr.kernels.lanes import WIDTH, lane_product, lane_sum, load, root, spread, store
from gwas_brrr.model.products import add_product

NO_EFFECT = -1  # in place of a class's number
_SAFE_CHUNKS = 4  # 32 factors above 1e-9 can be multiplied without underflow.


class Classes(NamedTuple):
    """The prior's classes in those coordinates, for one sweep.

    A row is a shared class, or one size of the K one-trait classes. Those come last, and class
    ``n_shared + size * K + k`` moves trait k. Each set is padded with zeros to whole lanes.
    """

    forward: Floats  # (K, 2 width): from scores to the coordinates
    backward: Floats  # (K, K): from effects in the first coordinates to the traits
    variances: Floats  # (rows, width), of the effects
    precisions: Floats  # (1, width): the diagonal of the noise's precision
    shared_odds: Floats  # (shared rows,): the prior odds against no effect
    single_odds: Floats  # (other rows, width)


class _Posterior(NamedTuple):
    """One SNP's conditional posterior."""

    variances: Floats  # (rows, width)
    single_odds: Floats  # (other rows, width), on the scale of ``odds``
    odds: Floats  # (rows + 1,): of each row, and last of no effect


@kernel
def draw_effects(
    classes: Classes,
    gram: Floats32,
    scores: Floats,
    uniforms: Floats,
    noise: Floats,
    effects: Floats32,
    labels: NDArray[np.int32],
    total: Floats32,
) -> tuple[Ints, Floats32, Ints, Floats32]:
    """Redraw ``effects`` and ``labels``. Return the ``Changes`` to shared and one-trait effects.

    ``scores`` is X'R before any change. The conditional means are added to ``total``, unless that
    is empty.
    """
    (n_snps, n_traits), (n_rows, width) = effects.shape, classes.variances.shape
    for snp in range(n_snps):
        for k in range(n_traits):
            scores[snp, k] += np.float64(gram[snp, snp]) * effects[snp, k]
    room = np.zeros((3, n_snps, 2 * width))
    rotated, means, moves = room[0], room[1], room[2]
    add_product(scores, classes.forward, rotated)
    moved, n_moved = np.empty(n_snps, np.int64), 0
    snps, counts = np.empty((2, n_snps), np.int64), np.zeros(2, np.int64)
    changes = np.empty((2, n_snps, n_traits), np.float32)
    posterior = _Posterior(
        np.empty((n_rows, width)), np.empty(classes.single_odds.shape), np.empty(n_rows + 1)
    )
    factors, drawn = np.empty(max(n_snps, n_traits)), np.empty((1, n_traits))
    for snp in range(n_snps):
        size, label = np.float64(gram[snp, snp]), NO_EFFECT
        if size > 0:
            for i in range(n_moved):
                factors[i] = -gram[snp, moved[i]]
            _add_rows(factors, moves, n_moved, rotated, snp)
            everything = _weigh(classes, size, rotated, snp, posterior)
            label = _choose(posterior, uniforms[snp] * everything, n_traits)
            if len(total):
                _add_mean(classes, rotated, snp, posterior, 1 / everything, means)
        if label == NO_EFFECT and labels[snp] == NO_EFFECT:
            continue
        _draw(classes, label, rotated[snp], posterior.variances, noise[snp], factors, drawn)
        for kind in range(2):
            was, now = _kind(classes, labels[snp]) == kind, _kind(classes, label) == kind
            if was or now:
                for k in range(n_traits):
                    changes[kind, counts[kind], k] = now * drawn[0, k] - was * effects[snp, k]
                snps[kind, counts[kind]] = snp
                counts[kind] += 1
        for k in range(n_traits):
            factors[k], effects[snp, k] = drawn[0, k] - effects[snp, k], drawn[0, k]
        _add_rows(factors, classes.forward, n_traits, moves, n_moved)
        labels[snp], moved[n_moved], n_moved = label, snp, n_moved + 1
    if len(total):
        sums = np.zeros(scores.shape)
        add_product(means, classes.backward, sums)
        for snp in range(n_snps):
            for k in range(n_traits):
                total[snp, k] += sums[snp, k] + means[snp, width + k]
    n_shared, n_single = counts[0], counts[1]
    return snps[0, :n_shared], changes[0, :n_shared], snps[1, :n_single], changes[1, :n_single]


@inlined
def _kind(classes: Classes, label: int) -> int:
    """Return 0 for a shared class, 1 for a one-trait class, and otherwise ``NO_EFFECT``."""
    return NO_EFFECT if label == NO_EFFECT else int(label >= len(classes.shared_odds))


@kernel
def _add_rows(factors: Floats, matrix: Floats, count: int, out: Floats, row: int) -> None:
    """Add ``factors[:count] @ matrix[:count]`` to ``out[row]``."""
    keep_compact()
    whole = out.shape[1] - out.shape[1] % (3 * WIDTH)
    for j in range(0, whole, 3 * WIDTH):
        j1, j2 = j + WIDTH, j + 2 * WIDTH
        a, b, c = load(out, row, j), load(out, row, j1), load(out, row, j2)
        for i in range(count):
            factor = factors[np.uint64(i)]
            a += factor * load(matrix, i, j)
            b += factor * load(matrix, i, j1)
            c += factor * load(matrix, i, j2)
        store(out, row, j, a)
        store(out, row, j1, b)
        store(out, row, j2, c)
    for j in range(whole, out.shape[1], WIDTH):
        a = load(out, row, j)
        for i in range(count):
            a += factors[np.uint64(i)] * load(matrix, i, j)
        store(out, row, j, a)


@kernel
def _weigh(classes: Classes, size: float, rotated: Floats, snp: int, out: _Posterior) -> float:
    """Fill ``out`` for a SNP whose sum of squares is ``size``, and return the sum of its odds."""
    keep_compact()
    (n_rows, width), n_shared, top = classes.variances.shape, len(classes.shared_odds), 0.0
    for row in range(n_shared):
        squares, shrunk, logs = spread(0.0), spread(1.0), 0.0
        for j in range(0, width, WIDTH):
            prior, z = load(classes.variances, row, j), load(rotated, snp, j)
            share = 1.0 / (1.0 + size * prior)
            store(out.variances, row, j, prior * share)
            squares += prior * share * z * z
            shrunk *= share
            if j + WIDTH == width or (j // WIDTH + 1) % _SAFE_CHUNKS == 0:
                logs += np.log(lane_product(shrunk))
                shrunk = spread(1.0)
        out.odds[row] = (lane_sum(squares) + logs) / 2
        top = max(top, out.odds[row])
    for k in range(width):  # The largest size bounds the others.
        prior = classes.variances[n_rows - 1, k]
        variance = prior / (1 + size * prior * classes.precisions[0, k])
        top = max(top, variance * rotated[snp, width + k] ** 2 / 2)
    everything = out.odds[n_rows] = np.exp(-top)
    for row in range(n_rows):
        if row < n_shared:
            out.odds[row] = classes.shared_odds[row] * np.exp(out.odds[row] - top)
        else:
            sums = spread(0.0)
            for j in range(0, width, WIDTH):
                prior, z = load(classes.variances, row, j), load(rotated, snp, width + j)
                share = 1.0 / (1.0 + size * prior * load(classes.precisions, 0, j))
                store(out.variances, row, j, prior * share)
                odds = load(classes.single_odds, row - n_shared, j) * root(share)
                odds *= _exp_of_minus(top - 0.5 * prior * share * z * z)
                store(out.single_odds, row - n_shared, j, odds)
                sums += odds
            out.odds[row] = lane_sum(sums)
        everything += out.odds[row]
    return float(everything)


@inlined
def _exp_of_minus(x: Any) -> Any:
    """Return exp(-x) for lanes that are not negative: to 1e-6 as far as 40, and near 0 beyond."""
    x = x * (1 / 256)
    y = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    y = 1.0 / y
    for _ in range(8):
        y *= y
    return y


@kernel
def _choose(posterior: _Posterior, left: float, n_traits: int) -> int:
    """Return the class at which the cumulative odds pass ``left``."""
    keep_compact()
    n_shared = len(posterior.variances) - len(posterior.single_odds)
    for row in range(len(posterior.variances)):
        if left < posterior.odds[row]:
            if row < n_shared:
                return row
            for k in range(n_traits):
                left -= posterior.single_odds[row - n_shared, k]
                if left < 0:
                    break
            return n_shared + (row - n_shared) * n_traits + k
        left -= posterior.odds[row]
    return NO_EFFECT


@kernel
def _add_mean(
    classes: Classes, rotated: Floats, snp: int, posterior: _Posterior, scale: float, out: Floats
) -> None:
    keep_compact()
    (n_rows, width), n_shared = classes.variances.shape, len(classes.shared_odds)
    for row in range(n_rows):
        for j in range(0, width, WIDTH):
            if row < n_shared:
                at, odds = j, spread(posterior.odds[row])
            else:
                at, odds = width + j, load(posterior.single_odds, row - n_shared, j)
            mean = load(posterior.variances, row, j) * load(rotated, snp, at)
            store(out, snp, at, load(out, snp, at) + scale * odds * mean)


@kernel
def _draw(
    classes: Classes,
    label: int,
    scores: Floats,
    variances: Floats,
    noise: Floats,
    room: Floats,
    out: Floats,
) -> None:
    """Draw the effects of a SNP of this class into ``out[0]``."""
    keep_compact()
    n_shared, n_traits = len(classes.shared_odds), out.shape[1]
    for k in range(n_traits):
        out[0, k] = 0.0
    if label >= n_shared:
        row, k = n_shared + (label - n_shared) // n_traits, (label - n_shared) % n_traits
        variance = variances[row, k]
        out[0, k] = variance * scores[variances.shape[1] + k] + np.sqrt(variance) * noise[0]
    elif label != NO_EFFECT:
        for k in range(n_traits):
            variance = variances[label, k]
            room[k] = variance * scores[k] + np.sqrt(variance) * noise[k]
        _add_rows(room, classes.backward, n_traits, out, 0)
