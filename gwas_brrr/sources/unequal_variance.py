"""Find the covariates whose groups differ in the variance of both traits and genotypes.

Either difference alone does no harm, so the traits are then left as they are. Sex chromosomes are
judged apart from the autosomes, and both on the whole file, whichever regions are tested.
"""

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, column_blocks
from gwas_brrr.checks import listing
from gwas_brrr.cohort.adjusted import AdjustedCohort, unit_variance
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.cohort.projection import CovariateSpace
from gwas_brrr.relatedness.variance_ratio import VarianceRatio
from gwas_brrr.relatedness.whitening import Whitened
from gwas_brrr.sources.variance_probes import MAY_BE_SEX_LINKED, VarianceProbes, covariate_strata
from gwas_brrr.stats.traits import TraitSpectrum
from gwas_brrr.stats.variance.differences import GenotypeVariances, TraitVariances
from gwas_brrr.stats.variance.equalise import equalise
from gwas_brrr.stats.variance.strata import Strata, by_group
from gwas_brrr.variants.masks import MaskRules

log = logging.getLogger(__name__)

# Family-wise levels for the traits. Judgements: needless corrections against missed ones.
_FIRST_P = 0.01
_FURTHER_P = 0.05  # The p-values change in any case, once one covariate is corrected for.
# The rate of rejection that any test may have at 1e-3, times alpha. At 1e-6 it is twice as strict.
_HARMLESS = math.log(1.2)
_KINDS = {False: "autosomes", True: "sex chromosomes"}
# The parts of a fingerprint, worded for messages.
CORRECTIONS = {kind: f"corrections for unequal variance on the {_KINDS[kind]}" for kind in _KINDS}
_FEWEST_CASES = 5  # A judgement: fewer give a group no variance that could be scaled.
_FEW_SAMPLES = 200
_MOST_GROUPS = 12  # A judgement: LD differs between a few ancestries, not between many batches.
_LARGE_SHARE = 0.25  # A judgement: a smaller group without cases hardly inflates the others.


@dataclass(frozen=True)
class Equaliser:
    """The correction for one kind of chromosome."""

    variances: tuple[GenotypeVariances, ...]  # for each covariate that needs it
    is_mapped: Bools  # (K,): all traits but those with next to no cases in a large group

    @property
    def names(self) -> list[str]:
        return [one.strata.name for one in self.variances]

    @property
    def groups(self) -> list[Ints]:
        """The samples of each covariate's largest groups, but the first, which the rest imply."""
        finest = (one.strata.members(one.strata.groupings[-1]) for one in self.variances)
        by_size = (sorted(groups, key=len, reverse=True) for groups in finest)
        return [rows for groups in by_size for rows in groups[1:_MOST_GROUPS]]

    def mapped(self, residuals: Floats, space: CovariateSpace) -> Floats:
        """Return the traits, (N, K), with the same covariance in every group."""
        if not self.is_mapped.any():
            return residuals
        part = np.compress(self.is_mapped, residuals, axis=1)
        equalise(part, space.sample_dofs, [one.strata for one in self.variances])
        space.remove(part)
        if self.is_mapped.all():
            return unit_variance(part, space.dof)
        traits = residuals.copy()
        traits[:, self.is_mapped] = unit_variance(part, space.dof)
        return traits

    def applied(
        self, cohort: AdjustedCohort, whitened: Whitened | None
    ) -> tuple[AdjustedCohort, Whitened | None]:
        """Map the traits that are tested: after any whitening, which changes their variances."""
        if whitened is None:
            return replace(cohort, traits=self.mapped(cohort.traits, cohort.space)), None
        rotation = whitened.rotation
        traits = self.mapped(rotation.residuals(whitened.traits), rotation.space)
        return cohort, replace(whitened, traits=rotation.from_residuals(traits))

    def ratio(self, rows: Floats32, traits: TraitSpectrum) -> VarianceRatio | None:
        """Bound the scores' variance, sum_i v_i q_i q_i', along the traits that are not mapped.

        ``rows`` is Q at the samples. On X all variants have the same v, and the bound is exact.
        """
        if self.is_mapped.all():
            return None
        basis = np.linalg.qr(traits.to_traits[:, ~self.is_mapped])[0]
        along = (rows @ basis.astype(np.float32)).astype(float)
        along = along @ np.linalg.inv(np.linalg.cholesky(along.T @ along)).T
        bound = VarianceRatio(np.ones(along.shape[1]), np.eye(along.shape[1]), True)
        for variances in self.variances:
            for grouping in variances.strata.groupings:
                parts = [along[members] for members in variances.strata.members(grouping)]
                products = np.array([part.T @ part for part in parts])
                sizes = np.maximum(by_group(grouping, variances.dofs) / variances.dofs.sum(), 1e-9)
                for shares in variances.extreme_shares(grouping):
                    bound = bound.at_least(np.tensordot(shares / sizes, products, 1))
        return bound._replace(directions=basis @ bound.directions)


@dataclass(frozen=True)
class UnequalVariance:
    """A study's corrections, by whether they are for the sex chromosomes."""

    equalisers: dict[bool, Equaliser]
    scanned: list[bool]  # the kinds that hold regions
    sex_linked: frozenset[str]  # those chromosomes, if they must be tested apart
    checked: list[str]  # the covariates
    is_ignored: bool

    @classmethod
    def find(
        cls,
        matched: MatchedCohort,
        components: Floats,
        cohort: AdjustedCohort,
        rules: MaskRules,
        chromosomes: Collection[str] | None,
        is_ignored: bool,
    ) -> "UnequalVariance":
        """Judge a scan of these ``chromosomes``, or of all."""
        covariates, dofs = covariate_strata(matched, components), cohort.space.sample_dofs
        checked, equalisers = [one.name for one in covariates], dict[bool, Equaliser]()
        differences = TraitVariances.of(cohort.traits, dofs, covariates)
        infers_sex = not _has_sexes(matched) and _may_have_x(matched, chromosomes)
        if not infers_sex and all(one.p >= _FIRST_P for one in differences):
            return cls({}, [], frozenset(), checked, is_ignored)
        by_kind = VarianceProbes.by_kind(cohort, rules)
        scanned = [
            kind
            for kind, probes in by_kind.items()
            if chromosomes is None or not probes.chromosomes.keys().isdisjoint(chromosomes)
        ]
        # A shared environment is measured on the autosomes, so those are always judged.
        for kind, probes in by_kind.items():
            if kind and kind not in scanned:
                continue
            more = probes.inferred_sex(covariates) if kind and infers_sex else []
            own = differences + TraitVariances.of(cohort.traits, dofs, more)
            if equaliser := _choose(matched, probes, covariates + more, own):
                equalisers[kind] = equaliser
        are_apart = equalisers and True in by_kind and not is_ignored
        sex_linked = frozenset(by_kind[True].chromosomes if are_apart else ())
        return cls(equalisers, scanned, sex_linked, checked, is_ignored)

    @property
    def _needed(self) -> dict[bool, Equaliser]:
        return {kind: one for kind, one in self.equalisers.items() if kind in self.scanned}

    @property
    def found(self) -> dict[str, list[str]]:
        """The covariates that need a correction, by kind of chromosome."""
        return {_KINDS[kind]: one.names for kind, one in self._needed.items()}

    @property
    def flags(self) -> dict[str, str]:
        """The corrections that are made, for a run's fingerprint."""
        used = {} if self.is_ignored else self._needed
        return {CORRECTIONS[kind]: ", ".join(one.names) for kind, one in used.items()}

    def equaliser(self, is_sex_linked: bool) -> Equaliser | None:
        return None if self.is_ignored else self.equalisers.get(is_sex_linked)

    def log(self, trait_names: tuple[str, ...]) -> None:
        for kind, equaliser in self._needed.items():
            finding = (
                f"Unequal variance: on the {_KINDS[kind]}, the variance of both traits and "
                f"genotypes differs with {' and with '.join(equaliser.names)}"
            )
            if self.is_ignored:
                cure = "Leave out --ignore-unequal-variance to correct that"
                log.warning("%s. P-values there can be far too small. %s.", finding, cure)
                continue
            steps = []
            if equaliser.is_mapped.any():
                steps.append("each group's traits are mapped onto the pooled covariance")
            if sparse := list(compress(trait_names, ~equaliser.is_mapped)):
                steps.append(
                    f"the scores of {len(sparse)} trait(s) with next to no cases in one group are "
                    f"shrunk ({listing(sparse)})"
                )
            log.info("%s. That is corrected for the tests: %s.", finding, ", and ".join(steps))


def _has_sexes(matched: MatchedCohort) -> bool:
    sexes = matched.dosages.genotypes.sexes
    return sexes is not None and bool(sexes[matched.dosages.samples].all())


def _may_have_x(matched: MatchedCohort, chromosomes: Collection[str] | None) -> bool:
    """Judge by the labels alone, which saves indexing a large file."""
    if chromosomes is None or matched.dosages.genotypes.chr_map:
        return True
    return any(key in MAY_BE_SEX_LINKED or not key.isdecimal() for key in chromosomes)


def _choose(
    matched: MatchedCohort,
    probes: VarianceProbes,
    covariates: list[Strata],
    differences: list[TraitVariances],
) -> Equaliser | None:
    """Correct for one covariate after another, the most harmful first, until none matters."""
    if all(one.p >= _FIRST_P for one in differences):
        return None
    cohort, variances = probes.cohort, probes.variances(covariates)
    left = {number: differences[number] for number, one in enumerate(variances) if one.differs}
    chosen, level = Equaliser((), np.ones(len(cohort.trait_names), dtype=bool)), _FIRST_P
    while harms := {
        n: variances[n].harm(one) for n, one in left.items() if one.p * len(left) < level
    }:
        if harms[best := max(harms, key=harms.__getitem__)] < _HARMLESS:
            break
        new = variances[best]
        new = replace(new, strata=new.strata.ordered_by(new.by_cell))
        is_mapped = chosen.is_mapped & ~_lacks_cases(matched, cohort.trait_names, new.strata)
        chosen, level = Equaliser((*chosen.variances, new), is_mapped), _FURTHER_P
        del left[best]
        if left:
            traits, others = (
                chosen.mapped(cohort.traits, cohort.space),
                [covariates[n] for n in left],
            )
            again = TraitVariances.of(traits, cohort.space.sample_dofs, others)
            left = dict(zip(left, again, strict=True))
    return chosen if chosen.variances else None


def _lacks_cases(matched: MatchedCohort, names: tuple[str, ...], strata: Strata) -> Bools:
    """Flag the traits that have one value, but for a few samples, in a large group."""
    lacks = np.zeros(len(matched.trait_names), dtype=bool)
    for rows in strata.members(strata.groupings[0]):
        if len(rows) >= _LARGE_SHARE * matched.n_samples:
            for part in column_blocks((len(rows), len(lacks))):
                values = matched.traits[rows, part]
                # Such a value is the first quartile of any few samples, as NaN sorts last.
                few = np.sort(values[:: 1 + len(rows) // _FEW_SAMPLES], axis=0)
                n_known = np.count_nonzero(~np.isnan(values), axis=0)
                n_cases = n_known - np.count_nonzero(values == few[len(few) // 4], axis=0)
                lacks[part] |= (n_cases < _FEWEST_CASES) & (2 * n_known > len(rows))
    return np.asarray(lacks[np.isin(matched.trait_names, names)])
