"""Retest regions and estimate effects, from the genotypes of every sample."""

from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Floats32, blocks, row_squares
from gwas_brrr.signals.linked import Given, KnownSnp, LinkedRegions
from gwas_brrr.sources.dense import DenseSource
from gwas_brrr.stats.effects import LeadEffects, pseudo_inverse
from gwas_brrr.stats.likelihood_ratios import ONE_POWER, ONE_SIZE, prior_shares
from gwas_brrr.stats.outliers import MAX_OUTLIERS, are_twins, outlying
from gwas_brrr.stats.suite import Suite
from gwas_brrr.variants.regions import Region

_MAY_BE_TWINS = 0.5  # r2. A judgement: whitening and missing calls lower that of twins.
_LARGE_EFFECT = 1.0  # residual standard deviations a copy: then two copies and noise stand out


class SampleRegions(LinkedRegions):
    def __init__(self, source: DenseSource, suite: Suite, regions: list[Region]) -> None:
        super().__init__(source, suite, regions)
        self._cohort = source
        self._twins: dict[tuple[int, int], Bools] = {}
        self._outliers: dict[tuple[int, Given, bool], Given] = {}

    def frequency(self, variant: int) -> float:
        return float(np.nanmean(self._cohort.counts(np.array([variant])), dtype=float)) / 2

    def effects(self, given: dict[int, Given]) -> list[LeadEffects]:
        numbers = {lead: number for number, lead in enumerate(given)}
        others = [[numbers[variant] for variant in one] for one in given.values()]
        return self._cohort.regression.leads(self._cohort.counts(np.array(list(given))), others)

    def twins(self, number: int, variant: int) -> Bools:
        if (number, variant) not in self._twins:
            is_twin = self.r2(number, variant) >= _MAY_BE_TWINS
            close = np.flatnonzero(is_twin)
            for part in blocks(len(close), self.n_rows // 8):
                variants = np.append(self.variants(number)[close[part]], variant)
                rows, places = np.unique(variants, return_inverse=True)
                counts = self._cohort.counts(rows)
                is_twin[close[part]] = are_twins(counts, counts[places[-1]])[places[:-1]]
            self._twins[number, variant] = is_twin
        return self._twins[number, variant]

    def outliers(self, lead: int, given: Given, is_fitted: bool = True) -> Given:
        if (key := (lead, given, is_fitted)) not in self._outliers:
            self._outliers[key] = tuple(map(self._remember_sample, self._outlying_samples(*key)))
        return self._outliers[key]

    def odd_calls(self, lead: int, proxies: Given) -> Given:
        x = np.array([self._snps[variant].samples for variant in (lead, *proxies)], dtype=float)
        gram = x[1:] @ x[1:].T
        residuals = x[0] - pseudo_inverse(gram, gram.diagonal())[0] @ (x[1:] @ x[0]) @ x[1:]
        return tuple(map(self._remember_sample, outlying(residuals**2).tolist()))

    def feels_miscalls(self, lead: int) -> bool:
        snp, traits = self._snps[lead], self._source.traits
        r2 = float(np.max((snp.cross @ traits.to_traits) ** 2)) / snp.square / self.dof
        if traits.has_cca:  # All traits together, less what so many explain by chance.
            live, chance = snp.cross[: traits.cca_rank], traits.cca_rank / self.dof
            r2 = max(r2, (float(live @ live) / snp.square - chance) / (1 - chance))
        return bool(self.dof * r2 / snp.square > _LARGE_EFFECT**2 * (1 - r2))

    def _outlying_samples(self, lead: int, given: Given, is_fitted: bool) -> list[int]:
        """Find the samples with large residuals: overall, or along the lead's effects."""
        x, slopes = self._fit((lead, *given))
        directions, rows = self._directions(slopes[0]), self._cohort.sample_traits.rows
        x, slopes = (x, slopes) if is_fitted else self._fit(given)
        x = self._cohort.to_samples(x).T
        products = rows @ np.column_stack([directions, slopes.T]).astype(np.float32)
        along, with_slopes = np.hsplit(products, [directions.shape[1]])
        overall = self._leverages + np.sum(x * (x @ (slopes @ slopes.T) - 2 * with_slopes), axis=1)
        found = [outlying(one**2) for one in (along - x @ (slopes @ directions)).T]
        samples = np.concatenate([*found, outlying(overall, rows.shape[1])])
        return sorted(list(dict.fromkeys(samples.tolist()))[:MAX_OUTLIERS])

    def _fit(self, snps: Given) -> tuple[Floats32, Floats]:
        """Regress the traits' directions on these SNPs; return their rows and slopes, (L, R)."""
        x = np.array([self._snps[variant].row for variant in snps])
        gram, cross = x.astype(float) @ x.T, np.array([self._snps[v].cross for v in snps])
        return x, pseudo_inverse(gram, gram.diagonal())[0] @ cross

    def _directions(self, slopes: Floats) -> Floats:
        """Return the combinations of traits that the Bayes factor's three shapes weigh, (R, 3)."""
        traits = self._source.traits
        priors = ONE_SIZE * prior_shares(traits, ONE_POWER)
        best_trait = traits.to_traits[:, np.abs(slopes @ traits.to_traits).argmax()]
        is_live = np.arange(len(slopes)) < traits.cca_rank * traits.has_cca
        return np.column_stack([slopes * priors / (1 + priors), slopes * is_live, best_trait])

    @cached_property
    def _leverages(self) -> Floats:
        return row_squares(self._cohort.sample_traits.rows)

    def _remember_sample(self, sample: int) -> int:
        """Keep a SNP that this sample alone carries. Conditioning on it leaves the sample out."""
        if (variant := -1 - sample) not in self._snps:
            traits = self._cohort.sample_traits
            column = -traits.basis @ traits.basis[sample]
            column[sample] += 1
            row = self._cohort.individuals(column[None]).x[0]
            cross = traits.rows[sample].astype(float)
            self._snps[variant] = KnownSnp(row, column, cross, float(row @ row))
        return variant
