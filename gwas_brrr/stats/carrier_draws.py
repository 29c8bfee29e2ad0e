"""Permutations of rare alleles, which have only to draw new traits for the carriers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwas_brrr.arrays import Floats, Singles, Sparse
from gwas_brrr.model.compress import SINGLE_TOLERANCE, decompose
from gwas_brrr.stats.permutations import DataSets
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.sparse_products import drawn_cross, sparse_gram


class CarrierDraws(NamedTuple):
    """The traits that carriers are drawn from."""

    rows: Singles  # (N, R), with a mean of 0
    scale: Floats  # (R, R): gives a random row uncorrelated entries with the variance 1 / n

    @classmethod
    def of(cls, rows: Singles, dof: int) -> "CarrierDraws":
        covariance = (rows.T @ rows).astype(float) / (len(rows) - 1)
        return cls(np.ascontiguousarray(rows), _inverse_root(covariance) / np.sqrt(dof))

    def along(self, directions: Floats) -> "CarrierDraws":
        """Shorter rows, for a test that sees only the span of ``directions``, (R, S)."""
        basis = np.linalg.qr(directions)[0]
        return CarrierDraws(self.rows @ (self.scale @ basis).astype(np.float32), basis.T)


def carrier_batches(
    masks: Sequence[tuple[RegionStatistics, Sparse]], draws: CarrierDraws, sets: DataSets
) -> Iterator[list[RegionStatistics]]:
    """Every mask's statistics in each data set from the observed one on, in batches.

    A mask is its observed statistics and its columns X, (P, N). Drawn traits are not free of the
    covariates, so X'Y is whitened by X's own centred products, and then given the observed LD.
    """
    n_samples = len(draws.rows)
    carriers = np.unique(np.concatenate([x.indices for _, x in masks]))
    columns, turns = [x[:, carriers] for _, x in masks], []
    for (region, _), x in zip(masks, columns, strict=True):
        sums = np.asarray(x.sum(axis=1, dtype=float)).ravel()
        gram = sparse_gram(x) - np.outer(sums, sums) / n_samples
        turn = (region.loadings / np.sqrt(region.eigenvalues)).T @ _inverse_root(gram)
        turns.append(turn.astype(np.float32))
    yield [replace(one, cross=one.cross[None], projected=one.projected[None]) for one, _ in masks]
    for partners in sets.draws(n_samples, len(carriers)):
        drawn = (drawn_cross(x, draws.rows, partners) for x in columns)
        projected = [
            (turn @ own).astype(float) @ draws.scale for turn, own in zip(turns, drawn, strict=True)
        ]
        yield [
            replace(region, cross=region.to_snps(own), projected=own)
            for (region, _), own in zip(masks, projected, strict=True)
        ]


def _inverse_root(gram: Floats) -> Floats:
    spectrum = decompose(gram, len(gram), SINGLE_TOLERANCE)
    return spectrum.weights @ spectrum.basis.T
