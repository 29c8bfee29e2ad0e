"""Combine the cohorts' effects by inverse variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.sumstats.covariance import FlooredSpectrum
from gwas_brrr.sumstats.meta.cohort import Cohort, CohortResults, floor_of, in_common_units
from gwas_brrr.sumstats.meta.store import Estimates
from gwas_brrr.sumstats.meta.units import Units


@dataclass(frozen=True)
class MetaAnalysis:
    """A fixed-effect meta-analysis of C cohorts and K traits, on the panel's variants."""

    cohorts: list[Cohort]
    trait_names: tuple[str, ...]
    columns: list[Ints]  # each cohort's traits among those
    units: Units
    frequencies: Floats  # (V,): in the panel
    overlaps: Floats  # (C, C): the correlation that shared samples give two cohorts' z-scores

    def results(self, variants: Ints) -> CohortResults:
        """Read each cohort's results, with zeros for the traits that it lacks."""
        shape = len(CohortResults._fields), len(self.cohorts), len(variants), len(self.trait_names)
        found = np.zeros(shape)
        for number, (cohort, own) in enumerate(zip(self.cohorts, self.columns, strict=True)):
            scales, sds = self.units.scales[number, own], self.units.sds[own]
            read = in_common_units(cohort, variants, scales, sds, self.frequencies)
            for field, values in zip(found[:, number], read, strict=True):
                field[:, own] = values
        return CohortResults(*found)

    def combined(self, variants: Ints) -> Estimates:
        """Combine the effects by inverse variance, each (P, K); NaN where no cohort has one."""
        results = self.results(variants)
        precisions, sizes = results.precisions.sum(axis=0), results.sizes.sum(axis=0)
        is_unknown = precisions == 0
        precisions[is_unknown], sizes[is_unknown] = np.nan, np.nan
        betas = np.sum(results.precisions * results.betas, axis=0) / precisions
        frequencies = np.sum(results.sizes * results.frequencies, axis=0) / sizes
        return Estimates(betas, precisions**-0.5, sizes, frequencies)

    @cached_property
    def sizes(self) -> Floats:
        """Each cohort's usual sample size for each trait, (C, K)."""
        sizes = np.zeros((len(self.cohorts), len(self.trait_names)))
        for row, cohort, own in zip(sizes, self.cohorts, self.columns, strict=True):
            row[own] = cohort.n_samples
        return sizes

    @property
    def n_samples(self) -> int:
        return round(sum(cohort.most_samples for cohort in self.cohorts))

    @cached_property
    def usual_weights(self) -> Floats:
        """The weights of the z-scores, (C, K), at a SNP that every cohort has."""
        return normalised_weights(self.sizes / self.units.own_sds**2)

    @cached_property
    def covariances(self) -> Floats:
        """Each cohort's null covariance, (C, K, K), with zeros for the traits that it lacks."""
        return self._placed([cohort.covariance for cohort in self.cohorts])

    @property
    def correlation(self) -> pd.DataFrame:
        """The combined z-scores' null correlation at a SNP that every cohort has."""
        matrix, names = self._usual(self.covariances), list(self.trait_names)
        scales = np.sqrt(matrix.diagonal())
        return pd.DataFrame(matrix / np.outer(scales, scales), names, names)

    def spectrum(self, dof: int) -> FlooredSpectrum:
        """Decompose that null covariance. What only the cohorts' floors fill gets no weight."""
        traits = TraitSpectrum.of(dof * self._usual(self.covariances), dof)
        spectra = (cohort.null.traits for cohort in self.cohorts)
        kept = [one.to_traits[: one.cca_rank] / np.sqrt(one.dof) for one in spectra]
        trusted = self._usual(self._placed([rows.T @ rows for rows in kept]))
        floor = max(floor_of(cohort.description) for cohort in self.cohorts)
        rank = min(int(np.sum(np.linalg.eigvalsh(trusted) > floor)), traits.cca_rank)
        return FlooredSpectrum(dof, traits.squares, traits.to_traits, traits.to_directions, rank)

    def _usual(self, covariances: Floats) -> Floats:
        weights = self.usual_weights
        return np.asarray(np.einsum("ck,cl,ckl->kl", weights, weights, covariances))

    def _placed(self, matrices: list[Floats]) -> Floats:
        placed = np.zeros((len(matrices), len(self.trait_names), len(self.trait_names)))
        for whole, own, matrix in zip(placed, self.columns, matrices, strict=True):
            whole[np.ix_(own, own)] = matrix
        return placed


def normalised_weights(information: Floats) -> Floats:
    """Turn the cohorts' information, (C, ...), into weights of z-scores whose squares sum to 1."""
    return np.asarray(np.sqrt(information / np.maximum(information.sum(axis=0), 1e-300)))
