"""Guard the t test of one column of genotypes against one trait."""

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints
from gwas_brrr.stats.base import RegionTest
from gwas_brrr.stats.effects import SnpEffects, TraitRegression, centred
from gwas_brrr.stats.guard.margins import Margin
from gwas_brrr.stats.guard.shrinkage import Guard, SnpTilts, trait_margin
from gwas_brrr.stats.products import gram_matrix
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import beta_simes

_COLLINEAR = 1e-7  # of the largest eigenvalue: rounding, in single precision


class PairGuard(Guard):
    """The guard of one column and one trait, both already free of the covariates."""

    def __init__(self, x: Floats, trait: Floats | Margin, dof: int) -> None:
        """Take the trait's values, or the margin that was made of them."""
        self.genotypes, self._dof = x[None].astype(np.float32, copy=False), dof
        self._trait = trait if isinstance(trait, Margin) else _margin_of(trait)

    @property
    def trait_margin(self) -> Margin:
        return self._trait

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


class EffectGuard:
    """The guard of single columns' effects on each trait. It reads each trait only once."""

    def __init__(self, model: TraitRegression) -> None:
        self._model, self._margins = model, dict[int, Margin]()

    def guarded(self, effects: SnpEffects, x: Floats32) -> SnpEffects:
        """Correct small p-values for the actual values in each trait's measured samples.

        ``effects``, (K,), are of the first row of ``x``, given any other rows.
        """
        measured, p_values = self._model.measured, effects.p_values.copy()
        columns = centred(x).astype(np.float32)
        for trait in np.flatnonzero(p_values < RegionTest.guarded_below).tolist():
            (is_measured,) = masks = measured.is_measured(np.array([trait]))
            rows = measured.residuals(columns, np.array([trait]), masks)
            own, others = rows[0], rows[1:]
            if len(others):
                gram = gram_matrix(rows)
                slopes = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=_COLLINEAR)[0]
                own = own - slopes.astype(np.float32) @ others
            if trait not in self._margins:
                values = self._model.weighted_residuals(trait)[is_measured]
                self._margins[trait] = _margin_of(values)
            dof = max(int(measured.fit.dofs[trait]) - len(others), 2)
            guard = PairGuard(own[is_measured], self._margins[trait], dof)
            t = effects.betas[trait] / effects.errors[trait]
            p_values[trait] = guard.p_value(t, p_values[trait])
        return effects._replace(p_values=p_values)


def _margin_of(trait: Floats) -> Margin:
    return trait_margin(trait[:, None].astype(np.float32))
