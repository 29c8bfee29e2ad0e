"""Guard the t test of one column of genotypes against one trait."""

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.stats.base import RegionTest
from gwas_brrr.stats.effects import SnpEffects, TraitRegression, centred
from gwas_brrr.stats.guard.margins import Margin
from gwas_brrr.stats.guard.shrinkage import Guard, SampleTraits, SnpTilts
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import beta_simes


class PairGuard(Guard):
    """The guard of one column and one trait, both already free of the covariates."""

    def __init__(self, x: Floats, trait: Floats, dof: int) -> None:
        no_covariates = np.empty((len(x), 0), np.float32)
        super().__init__(
            x[None].astype(np.float32), SampleTraits(trait[:, None].astype("f4"), no_covariates)
        )
        self._dof = dof

    @property
    def dof(self) -> int:
        return self._dof

    def margin(self, snps: Ints) -> Margin:
        return Margin.of(self.genotypes[snps])

    def p_value(self, t: float, p: float) -> float:
        r2, one = t**2 / (t**2 + self.dof - 1), np.ones((1, 1))
        cross = np.copysign(np.sqrt(r2), t) * one
        region = RegionStatistics(cross, one[0], one[0], one[0], one, cross)
        tilts = SnpTilts(np.array([0]), region.z_scores(self.dof), np.zeros(1))
        factor = self.snp_shrinkage(region, tilts, None, p, 1)
        return max(beta_simes(r2 * factor, 0.5, (self.dof - 1) / 2)[0], p)


def guarded(effects: SnpEffects, x: Floats32, model: TraitRegression) -> SnpEffects:
    """Correct small p-values for the actual values in each trait's measured samples.

    ``effects``, (K,), are of the first row of ``x``, given any other rows.
    """
    measured, p_values, columns = model.measured, effects.p_values.copy(), centred(x)
    for trait in np.flatnonzero(p_values < RegionTest.guarded_below).tolist():
        is_measured = measured.is_measured(np.array([trait]))
        own, *others = measured.residuals(columns, np.array([trait]), is_measured)[
            :, is_measured[0]
        ]
        if others:
            rows = np.array(others)
            own = own - np.linalg.lstsq(rows @ rows.T, rows @ own, rcond=1e-9)[0] @ rows
        dof = max(int(measured.fit.dofs[trait]) - len(others), 2)
        guard = PairGuard(own, model.weighted_residuals(trait)[is_measured[0]], dof)
        p_values[trait] = guard.p_value(
            effects.betas[trait] / effects.errors[trait], p_values[trait]
        )
    return effects._replace(p_values=p_values)
