"""One cohort of a meta-analysis: its estimates, its null covariance, and its traits' scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.io.sumstats.folder import FolderDescription
from gwas_brrr.sumstats.meta.store import Estimates, EstimateStore
from gwas_brrr.sumstats.null import FLOOR, SummaryNull
from gwas_brrr.sumstats.z_scores import USUAL, residual_dof

# The least variance of a direction of the traits that an exact correlation lets count. Single
# precision and the noise of the weights stay below it. Among collinear traits, most of an effect on
# one trait lies between this and the usual floor.
_EXACT_FLOOR = 1e-3
_LEAST_VARIANCE = 1e-4  # of a SNP; one that is constant in the panel is written, but never tested


@dataclass(frozen=True)
class Cohort:
    """A cohort's results on the panel's variants. Arrays go by its own k traits."""

    name: str
    trait_names: tuple[str, ...]
    stored: Ints  # (k,): each trait's number in the store
    store: EstimateStore
    shares: NDArray[np.uint16]  # (k, V), as in ``MatchedSummaries``
    n_samples: Floats  # (k,): the usual sample sizes
    most_samples: float
    is_inferred: Bools | None  # (V,), as in ``MatchedSummaries``
    null: SummaryNull
    is_binary: Bools  # (k,): whether the files show that the effects are log odds ratios
    description: FolderDescription | None

    @cached_property
    def has_snp(self) -> Bools:
        """Whether any trait has each variant, (V,)."""
        return np.asarray(self.shares.max(axis=0) > 0)

    @property
    def is_exact(self) -> bool:
        """Whether its null correlation was computed from the samples themselves."""
        return self.description is not None and self.description.is_exact

    @property
    def whole_shares(self) -> Floats | None:
        """The shares, (k,), at a SNP that all of its cohorts have, if it is itself combined."""
        if not self.description or self.description.n_cohorts == 1:
            return None
        sizes = {trait.name: trait.n_samples for trait in self.description.traits}
        return np.asarray([USUAL * sizes[name] for name in self.trait_names] / self.n_samples)

    @property
    def covariance(self) -> Floats:
        """The z-scores' null covariance, (k, k), with its eigenvalues raised to the floor."""
        return self.null.traits.gram / self.null.traits.dof

    def estimates(self, variants: Ints) -> Estimates:
        """Read the results, each (P, k). Without a standard error, a beta is the z-score."""
        cells = self.store.at(self.stored, variants).astype(float, order="C")
        cells[:, self.shares[:, variants].T == 0] = np.nan
        return Estimates(*cells)


def floor_of(description: FolderDescription | None) -> float:
    """Return the least variance that a cohort's correlation tells. A mixed model's is rougher."""
    is_exact = description and description.is_exact and not description.has_kinship
    return _EXACT_FLOOR if is_exact else FLOOR


class CohortResults(NamedTuple):
    """All cohorts' results at some SNPs, in common units; each (C, P, K)."""

    betas: Floats  # 0 where there is no result
    precisions: Floats  # 1 / se^2; 0 where there is no result
    z: Floats  # of the score test, which is linear in the trait
    information: Floats  # the precision without an effect, by which that test weighs cohorts
    shares: Floats  # of the usual sample size, in percent
    sizes: Floats
    frequencies: Floats


def in_common_units(
    cohort: Cohort, variants: Ints, scales: Floats, sds: Floats, frequencies: Floats
) -> CohortResults:
    """Read one cohort's results, each (P, k), and multiply the effects by ``scales``.

    A result without a standard error gets the one that N, the trait's standard deviation ``sds``
    and the panel's frequency imply, so that its weight goes by sample size.
    """
    betas, errors, sizes, own = cohort.estimates(variants)
    shares, panel = cohort.shares[:, variants].T.astype(float), frequencies[variants, None]
    is_known, has_error = shares > 0, errors > 0
    t = np.where(is_known, np.where(has_error, betas / errors, betas), 0)
    dof = residual_dof(shares, cohort.n_samples)
    unexplained = (dof + 1) / (dof + t**2)
    variances = np.fmax(2 * panel * (1 - panel), _LEAST_VARIANCE)
    implied = variances * shares * (cohort.n_samples / USUAL / sds**2)
    precisions = np.where(has_error, (errors * scales) ** -2, implied)
    return CohortResults(
        np.divide(t, np.sqrt(precisions), out=np.zeros(t.shape), where=is_known),
        precisions,
        t * np.sqrt(unexplained),
        np.where(has_error, precisions * unexplained, implied),
        shares,
        # Shares are rounded, so N is taken as stated unless the standard errors lowered them.
        np.minimum(np.nan_to_num(sizes), (shares + 1) * cohort.n_samples / USUAL),
        np.where(np.isnan(own), np.nan_to_num(panel), own),
    )
