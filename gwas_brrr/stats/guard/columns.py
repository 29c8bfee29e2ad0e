"""Guard the t test of one column of genotypes against one trait."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, Sparse
from gwas_brrr.stats.base import RegionTest
from gwas_brrr.stats.effects import LeadEffects, SnpEffects, TraitRegression, centred
from gwas_brrr.stats.guard.margins import Margin
from gwas_brrr.stats.guard.shrinkage import (
    FamilyTraits,
    Guard,
    SampleTraits,
    SnpTilts,
    trait_margin,
)
from gwas_brrr.stats.products import gram_matrix
from gwas_brrr.stats.region import RegionStatistics
from gwas_brrr.stats.tails import beta_simes

_COLLINEAR = 1e-7  # of the largest eigenvalue: rounding, in single precision
_KEPT_CELLS = 2**24  # samples times traits whose rotation by family is kept: about 400 MB


class PairGuard(Guard):
    """The guard of one column and one trait, both already free of the covariates."""

    def __init__(
        self, x: Floats, trait: Margin, dof: int, by_family: Callable[[], FamilyTraits | None]
    ) -> None:
        """``by_family`` makes the trait's side for families, which few p-values need."""
        self.genotypes, self._dof = x[None].astype(np.float32, copy=False), dof
        self._trait, self._family_traits = trait, by_family

    @classmethod
    def of(cls, x: Floats, trait: Floats, dof: int, relatives: Sparse | None) -> "PairGuard":
        traits = _one_trait(trait, relatives)
        return cls(x, traits.margin, dof, lambda: traits.by_family)

    @cached_property
    def _by_family(self) -> Guard | None:
        if not (traits := self._family_traits()):
            return None
        (x,) = self._rotated(traits).residuals(np.array([0]))
        return PairGuard(x, traits.margin, self.dof, lambda: None)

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
        factor = np.min([g.snp_shrinkage(region, tilts, None, p, 1) for g in self.views(p)], axis=0)
        return max(beta_simes(r2 * factor, 0.5, (self.dof - 1) / 2)[0], p)


class EffectGuard:
    """The guard of single columns' effects on each trait. It reads each trait only once."""

    def __init__(self, model: TraitRegression, relatives: Sparse | None) -> None:
        self._model, self._margins = model, dict[int, Margin]()
        self._relatives, self._families = relatives, dict[int, FamilyTraits | None]()

    def lead(self, effects: LeadEffects, x: Floats32) -> LeadEffects:
        """Guard the effects of the first row of ``x``: alone, and given any other rows."""
        marginal = self.guarded(effects.marginal, x[:1])
        return LeadEffects(marginal, self.guarded(effects.joint, x) if len(x) > 1 else marginal)

    def guarded(self, effects: SnpEffects, x: Floats32) -> SnpEffects:
        """Correct small p-values for the actual values in each trait's measured samples.

        ``effects``, (K,), are of the first row of ``x``, given any other rows.
        """
        measured, p_values = self._model.measured, effects.p_values.copy()
        columns = centred(x).astype(np.float32)
        # Each lead has its own order, so that threads seldom read the same trait at once.
        order = np.argsort(p_values)
        for trait in order[p_values[order] < RegionTest.guarded_below].tolist():
            (is_measured,) = masks = measured.is_measured(np.array([trait]))
            rows = measured.residuals(columns, np.array([trait]), masks)
            own, others = rows[0], rows[1:]
            if len(others):
                gram = gram_matrix(rows)
                slopes = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=_COLLINEAR)[0]
                own = own - slopes.astype(np.float32) @ others
            if trait not in self._margins:
                values = self._model.weighted_residuals(trait)[is_measured]
                self._margins[trait] = trait_margin(values[:, None].astype(np.float32))
            dof = max(int(measured.fit.dofs[trait]) - len(others), 2)
            by_family = partial(self._by_family, trait, is_measured)
            guard = PairGuard(own[is_measured], self._margins[trait], dof, by_family)
            t = effects.betas[trait] / effects.errors[trait]
            p_values[trait] = guard.p_value(t, p_values[trait])
        return effects._replace(p_values=p_values)

    def _by_family(self, trait: int, is_measured: Bools) -> FamilyTraits | None:
        """Rotate the trait's own samples, as an unmeasured sibling would split a family's sum."""
        if self._relatives is None or trait in self._families:
            return self._families.get(trait)
        samples = np.flatnonzero(is_measured)
        values = self._model.weighted_residuals(trait)[samples]
        found = _one_trait(values, self._relatives[samples][:, samples]).by_family
        if len(self._families) * len(is_measured) < _KEPT_CELLS:
            self._families[trait] = found
        return found


def _one_trait(values: Floats, relatives: Sparse | None) -> SampleTraits:
    intercept = np.full((len(values), 1), len(values) ** -0.5, dtype=np.float32)
    return SampleTraits(values[:, None].astype(np.float32), intercept, relatives)
