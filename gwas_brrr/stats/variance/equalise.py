"""Give every group of samples the pooled covariance of the traits.

Given the traits, a null SNP's scores have the covariance sum_i v_i q_i q_i', where q_i is sample
i's traits and v_i its genotype's variance. The tests take that for the identity. It is, whatever v
each group has, if q q' has the same mean in every group. So each group's traits are multiplied by
the inverse root of its covariance, which also weights them much as generalised least squares would.

A small group's covariance is mostly noise, and dividing by noise costs power. So only what is
measured well is matched exactly. The rest is matched until it looks like chance, which the tests
allow for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints, blocks, column_squares
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.stats.variance.differences import block_edges, deviance, n_resolved
from gwas_brrr.stats.variance.strata import Strata

# Each of three rounds mends what the maps before it leave. More are needed while a group
# holds nearly all of some direction, which shows in the pooled variance that its map takes away.
_MAX_ROUNDS = 6
_SETTLED = 0.1  # A judgement: the largest change of a pooled variance, in the last round.
_MAX_ERROR = 0.15  # A judgement: a variance with a larger relative error is pooled with others.
_BEYOND_CHANCE = 4.0  # as a chi-square: what is left below it harms a test as much as noise does
_LEAST_RATIO = 0.02  # A judgement: one step stretches no smaller variance, which may be rounding.
_RIDGE = 0.05  # A judgement: traits that are nearly the same share one correction.


def equalise(traits: Floats, dofs: Floats, covariates: Sequence[Strata]) -> None:
    """Map residuals, (N, K), in place. ``dofs`` is 1 less each sample's leverage."""
    groupings = [strata.members(one) for strata in covariates for one in strata.groupings]
    dof = round(dofs.sum())
    for number in range(_MAX_ROUNDS):
        traits /= np.sqrt(column_squares(traits) / dof)
        # BRRR's factors are nearly the components of the traits in units of their private noise.
        units = _private_deviations(traits, dof) if number == 1 else np.ones(traits.shape[1])
        traits /= units
        change = _map_once(traits, dofs, groupings)
        traits *= units
        if number > 1 and change < _SETTLED:
            break


def _private_deviations(traits: Floats, dof: int) -> Floats:
    """Estimate what the components that stand out of the noise leave of each standardised trait."""
    spectrum = TraitSpectrum.of_columns(traits, dof)
    is_factor = spectrum.variances > (1 + math.sqrt(traits.shape[1] / dof)) ** 2
    shared = column_squares(spectrum.to_traits[is_factor]) / dof
    return np.asarray(np.sqrt(np.maximum(1 - shared, _LEAST_RATIO)))


def _map_once(traits: Floats, dofs: Floats, groupings: list[list[Ints]]) -> float:
    """Map by each grouping in turn, and return the largest change of a pooled variance."""
    dof, change = round(dofs.sum()), 0.0
    for groups in groupings:
        _scale_samples(traits, dofs, groups)
    spectrum = TraitSpectrum.of_columns(traits, dof)
    count = n_resolved(spectrum)
    to_traits = spectrum.to_traits[:count] / math.sqrt(dof)
    to_components = spectrum.to_directions[:, :count] * math.sqrt(dof)
    components, axes = np.empty((len(traits), count), np.float32), np.eye(count)
    for rows in blocks(*traits.shape):
        components[rows] = traits[rows] @ to_components
        traits[rows] -= components[rows] @ to_traits
    if count == len(spectrum.to_traits):
        traits[:] = 0.0  # What the components leave is rounding error.
        axes = np.hstack([axes, to_traits / np.linalg.norm(to_traits, axis=0)])
    else:
        for groups in groupings:
            _scale_samples(traits, dofs, groups)
            _scale_traits(traits, dofs, groups)
    for groups in groupings:
        change = max(change, _map_groups(components, dofs, groups, axes))
    for rows in blocks(*traits.shape):
        traits[rows] += components[rows] @ to_traits
    return change


def _shapes(squares: Floats, dofs: Floats) -> Floats:
    """Return a sample's squared mean over its variance, for each column of ``squares``."""
    means = squares.sum(axis=0) / dofs.sum()
    variances = column_squares(squares - np.outer(dofs, means)) / dofs.sum()
    return np.asarray(means**2 / np.maximum(variances, 1e-30))


def _scales(ratios: Floats) -> Floats:
    return np.asarray(np.maximum(ratios, _LEAST_RATIO) ** -0.5)


def _scale_samples(traits: Floats, dofs: Floats, groups: list[Ints]) -> None:
    """Scale all of a group's traits alike, which works however many they are."""
    squares, scales = np.einsum("ik,ik->i", traits, traits), np.ones(len(traits))
    mean, shape = squares.sum() / dofs.sum(), _shapes(squares[:, None], dofs)
    for rows in groups:
        dof = dofs[rows].sum()
        ratio = np.array([squares[rows].sum() / max(dof * mean, 1e-30)])
        if dof * shape > _MAX_ERROR**-2 or deviance(ratio, dof * shape) > _BEYOND_CHANCE:
            scales[rows] = _scales(ratio)
    traits *= scales[:, None]


def _scale_traits(traits: Floats, dofs: Floats, groups: list[Ints]) -> None:
    """Scale those of a group's traits whose variance differs beyond chance."""
    shapes, means = _shapes(traits**2, dofs), column_squares(traits) / dofs.sum()
    for rows in groups:
        dof = dofs[rows].sum()
        ratios = column_squares(traits[rows]) / np.maximum(dof * means, 1e-30)
        differs = deviance(ratios, shapes * dof / (1 - dof / dofs.sum())) > _BEYOND_CHANCE
        traits[rows] *= np.where(differs, _scales(ratios), 1.0)


@dataclass(frozen=True)
class _Noise:
    """How much one sample's q q' varies by chance, for R components q of unit variance."""

    axes: Floats  # (R, A): unit vectors; the R components, and then any traits
    axis_shapes: Floats  # (A,): the inverse variance of the square along each
    edges: Ints  # of the components' blocks
    between_blocks: Floats  # the covariance of the blocks' sums of squares

    @classmethod
    def of(cls, components: Floats32, dofs: Floats, axes: Floats) -> "_Noise":
        edges, single = block_edges(len(axes)), axes[:, len(axes) :].astype(np.float32)
        along, between = np.zeros(axes.shape[1]), np.zeros((len(edges) - 1,) * 2)
        for rows in blocks(len(components), axes.shape[1]):
            squares = np.hstack([components[rows], components[rows] @ single]) ** 2
            deviations = squares - dofs[rows, None]
            by_block = np.add.reduceat(deviations[:, : len(axes)], edges[:-1], axis=1)
            along += column_squares(deviations)
            between += by_block.T @ by_block
        return cls(axes, dofs.sum() / np.maximum(along, 1e-30), edges, between / dofs.sum())

    @property
    def total(self) -> float:
        """The mean of |q q' - I|^2."""
        count = len(self.axes)
        return float(self.between_blocks.sum() + count * (count - 1))

    def measured_blocks(self, dof: float) -> list[slice]:
        """Join neighbouring blocks until a group of this size measures each one's variance well."""
        starts = [0]
        for stop in range(1, len(self.edges)):
            span, width = slice(starts[-1], stop), self.edges[stop] - self.edges[starts[-1]]
            if self.between_blocks[span, span].sum() < dof * (_MAX_ERROR * width) ** 2:
                starts.append(stop)
        edges = [*self.edges[starts[:-1]], self.edges[-1]]
        return list(map(slice, edges[:-1], edges[1:]))


def _map_groups(components: Floats32, dofs: Floats, groups: list[Ints], axes: Floats) -> float:
    """Map each group, restore the pooled covariance, and return the largest change in that."""
    noise, total = _Noise.of(components, dofs, axes), dofs.sum()
    pooled = np.zeros((len(axes),) * 2)
    for rows in groups:
        own, dof = components[rows], max(dofs[rows].sum(), 1e-9)
        covariance = (own.T @ own).astype(float) / dof
        # A large group is itself much of the pool, and so differs less from it by chance.
        mapping = _group_map(covariance, noise, dof, dof / max(1 - dof / total, 1e-9))
        components[rows] = own @ mapping.astype(np.float32)
        pooled += mapping.T @ covariance @ mapping * (dof / total)
    values, vectors = np.linalg.eigh(pooled)
    restore = ((vectors * _scales(values)) @ vectors.T).astype(np.float32)
    for part in blocks(*components.shape):
        components[part] = components[part] @ restore
    return float(np.abs(values - 1).max())


def _group_map(covariance: Floats, noise: _Noise, dof: float, size: float) -> Floats:
    """Return M such that M' covariance M differs from the identity by no more than chance."""
    mapping, spans = np.eye(len(covariance)), noise.measured_blocks(dof)
    steps: tuple[Callable[[Floats], Floats], ...] = (
        lambda left: _by_blocks(left, spans),
        lambda left: _in_all_directions(left, noise.total / size),
        lambda left: _along_axes(left, noise.axes, noise.axis_shapes * size),
        lambda left: _by_blocks(left, spans),
    )
    for step in steps:
        mapping = mapping @ step(mapping.T @ covariance @ mapping)
    return mapping


def _by_blocks(covariance: Floats, spans: list[slice]) -> Floats:
    """Match each block's variance exactly. The tests weight the first, small blocks most."""
    ratios = np.ones(len(covariance))
    for span in spans:
        ratios[span] = covariance.diagonal()[span].mean()
    return np.diag(_scales(ratios))


def _in_all_directions(covariance: Floats, noise: float) -> Floats:
    """Divide by Ledoit and Wolf's estimate, given the mean of |covariance - I|^2 by chance.

    An eigenvalue beyond Marchenko and Pastur's edge is no noise, and only its bias is taken off.
    """
    values, vectors = np.linalg.eigh(covariance)
    trusted = max(1 - noise / max(np.sum((values - 1) ** 2), 1e-30), 0.0)
    aspect = noise / len(values)  # directions per sample, for normal traits
    spikes = np.where(values > (1 + math.sqrt(aspect)) ** 2, values / (1 + aspect), 0.0)
    estimates = np.maximum(1 + trusted * (values - 1), spikes)
    return np.asarray((vectors * _scales(estimates)) @ vectors.T)


def _along_axes(covariance: Floats, axes: Floats, shapes: Floats) -> Floats:
    """Match the variance along each trait or component where it differs beyond chance."""
    ratios = np.einsum("ra,ra->a", axes, covariance @ axes)
    differs = (deviance(ratios, shapes) > _BEYOND_CHANCE) & (ratios > _LEAST_RATIO)
    chosen, logs = axes[:, differs], np.log(ratios[differs])
    overlaps = ((chosen.T @ chosen) ** 2 + _RIDGE * np.eye(len(logs))) / (1 + _RIDGE)
    values, vectors = np.linalg.eigh((chosen * np.linalg.solve(overlaps, logs)) @ chosen.T)
    return np.asarray((vectors * _scales(np.exp(values))) @ vectors.T)
