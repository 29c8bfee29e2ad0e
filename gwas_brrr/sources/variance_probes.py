"""List the covariates that may mark unequal variance, and read variants to compare them on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Floats, Floats32, Ints, Sparse, row_squares
from gwas_brrr.checks import listing
from gwas_brrr.cohort.adjusted import AdjustedCohort
from gwas_brrr.cohort.matched import MatchedCohort
from gwas_brrr.stats.region import MIN_UNEXPLAINED
from gwas_brrr.stats.variance.differences import GenotypeVariances
from gwas_brrr.stats.variance.strata import Strata
from gwas_brrr.variants.carriers import CarrierReader
from gwas_brrr.variants.dosages import DosageReader
from gwas_brrr.variants.index import all_variants
from gwas_brrr.variants.masks import MaskRules

_SEX_LINKED = ("X", "Y", "Z", "W", "MT")  # Mitochondria, too, are unlike the autosomes.
MAY_BE_SEX_LINKED = (*_SEX_LINKED, "23", "24", "26")  # with PLINK's codes for humans
# Judgements: time against the least share of the variants, and the least difference, that is seen.
_PROBED_CALLS = 2**23
_RARE_CALLS = 2**29  # Lists of carriers are quicker to read, and each says less.
_FEWEST_PROBES = 128
_MOST_PROBES = 2000
_MOST_RARE_PROBES = 5000
_MOST_TRIED = 8  # times as many, where few pass the filters
_BLOCK_CALLS = 2**22  # 16 MB of float32
_MOST_SEXES = 3  # with unknown
_MISMATCHES = 0.05  # of the rarer sex. A judgement: so few leave no inflation to speak of.
_MALE_SHARE = 0.4  # of females' heterozygous calls. A judgement, which allows for imputed dosages.
_FEWEST_FOR_SEX = 20  # A judgement: fewer variants on X do not tell who is male.


def covariate_strata(matched: MatchedCohort, components: Floats) -> list[Strata]:
    """Cut each named covariate and principal component into groups, and add the genotypes' sex."""
    found, start, dummies = [], 0, dict[str, Floats]()
    for covariate in matched.coding:
        columns = matched.covariates[:, start : start + len(covariate.terms)]
        start += columns.shape[1]
        if covariate.levels is not None:
            found.append(_category(covariate.name, columns))
        elif not np.isin(columns, (0, 1)).all():
            found.append(Strata.of_number(covariate.name, columns[:, 0]))
        else:
            # Columns of 0 and 1 that exclude each other are one category, written out.
            if np.any(sum(dummies.values()) * columns):
                found.append(_category(listing(dummies), np.hstack(list(dummies.values()))))
                dummies = {}
            dummies[covariate.name] = columns
    if dummies:
        found.append(_category(listing(dummies), np.hstack(list(dummies.values()))))
    found += [Strata.of_number(f"PC{k}", one) for k, one in enumerate(components.T, 1)]
    if (sexes := matched.dosages.genotypes.sexes) is not None:
        codes = sexes[matched.dosages.samples].astype(int)
        found += _if_new(Strata.of_category("the genotype file's sex", codes), found)
    return [one for one in found if one.groupings]


def _category(name: str, dummies: Floats) -> Strata:
    return Strata.of_category(name, (dummies @ np.arange(1, dummies.shape[1] + 1)).astype(int))


def _if_new(sex: Strata, covariates: list[Strata]) -> list[Strata]:
    """List this measure of sex, unless it has one group or a covariate tells nearly the same."""
    if not sex.groupings:
        return []
    sexes = sex.groupings[0][sex.cells]
    for other in covariates:
        if other.n_cells <= _MOST_SEXES:
            pairs = np.bincount(other.cells * _MOST_SEXES + sexes, minlength=_MOST_SEXES**2)
            n_told = pairs.reshape(_MOST_SEXES, -1).max(axis=1).sum()
            if len(sexes) - n_told <= _MISMATCHES * np.bincount(sexes).min():
                return []
    return [sex]


@dataclass(frozen=True)
class VarianceProbes:
    """The variants of one kind of chromosome, of which an even sample is read."""

    cohort: AdjustedCohort
    rules: MaskRules
    chromosomes: dict[str, Ints]

    @classmethod
    def by_kind(cls, cohort: AdjustedCohort, rules: MaskRules) -> dict[bool, "VarianceProbes"]:
        """Split the file's variants by whether they are on a sex chromosome."""
        index, kinds = all_variants(cohort.dosages.genotypes), dict[bool, dict[str, Ints]]()
        for key, chromosome in index.chromosomes.items():
            if len(chromosome.rows):
                is_sex_linked = index.matcher.plain_name(key) in _SEX_LINKED
                kinds.setdefault(is_sex_linked, {})[key] = chromosome.rows
        return {kind: cls(cohort, rules, rows) for kind, rows in kinds.items()}

    def variances(self, covariates: Sequence[Strata]) -> list[GenotypeVariances]:
        """Measure the genotypes' variance in each covariate's cells; nothing if none passes."""
        space = self.cohort.space
        dofs = np.ones(len(space.basis)) if self.rules.is_rare else space.sample_dofs
        return GenotypeVariances.of(self._squares(), dofs, covariates)

    def inferred_sex(self, covariates: list[Strata]) -> list[Strata]:
        """Split the samples by their share of heterozygous calls, which on X tells their sex."""
        dosages = replace(self.cohort.dosages, maf=max(self.cohort.dosages.maf, 0.05))
        n_heterozygous, count = np.zeros(len(dosages.samples)), 0
        for variants in self._blocks(_FEWEST_PROBES):
            block = dosages.read(variants)
            counts = block.values + block.means[:, None].astype(np.float32)
            n_heterozygous += np.sum((np.abs(counts - 1) < 0.5) & (block.values != 0), axis=0)
            count += len(counts)
        halves = Strata.of_number("sex, as heterozygosity shows it", n_heterozygous)
        if count < _FEWEST_FOR_SEX or not halves.groupings:
            return []
        low, high = (n_heterozygous[rows].mean() for rows in halves.members(halves.groupings[0]))
        halves = replace(halves, groupings=halves.groupings[:1])
        return _if_new(halves, covariates) if low < _MALE_SHARE * high else []

    @cached_property
    def _dosages(self) -> DosageReader:
        return replace(self.cohort.dosages, max_maf=self.rules.cut_offs[0], mac=self.rules.mac)

    def _blocks(self, count: int) -> list[Ints]:
        rows = np.concatenate(list(self.chromosomes.values()))
        rows = rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]
        size = max(_BLOCK_CALLS // len(self.cohort.traits), 16)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _squares(self) -> Iterator[Floats32 | Sparse]:
        """Yield the squared genotypes of variants that pass the scan's filters, in blocks."""
        carriers = CarrierReader(self._dosages)
        read = carriers.read if self.rules.is_rare else self._dosages.read
        calls = _RARE_CALLS if self.rules.is_rare else _PROBED_CALLS
        most = _MOST_RARE_PROBES if self.rules.is_rare else _MOST_PROBES
        count = min(max(calls // len(self.cohort.traits), _FEWEST_PROBES), most)
        trial = self._blocks(_FEWEST_PROBES // 2)
        passing = sum(len(read(one).variants) for one in trial) / sum(map(len, trial))
        basis = self.cohort.space.basis.astype(np.float32)
        for variants in self._blocks(round(count / max(passing, 1 / _MOST_TRIED))):
            if self.rules.is_rare:
                squares = carriers.read(variants).called.power(2)
            else:
                block = self._dosages.read(variants)
                residuals = block.values - (block.values @ basis) @ basis.T
                is_left = row_squares(residuals) > MIN_UNEXPLAINED * block.sums_of_squares
                squares = residuals[is_left] ** 2
            if squares.shape[0]:
                yield squares
