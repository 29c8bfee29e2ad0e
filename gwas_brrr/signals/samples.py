"""Find outliers and wrong calls, and estimate effects, from the genotypes of every sample."""

from functools import cached_property

import numpy as np

from gwas_brrr.arrays import Bools, Floats, Ints, blocks, row_squares
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.signals.caches import memoised
from gwas_brrr.signals.ld import count_mismatches, filled_from_proxies, row_products
from gwas_brrr.signals.linked import Given, Snps
from gwas_brrr.signals.sample_products import SampleProducts
from gwas_brrr.stats.effects import LeadEffects, pseudo_inverse
from gwas_brrr.stats.likelihood_ratios import ONE_POWER, ONE_SIZE, prior_shares
from gwas_brrr.stats.marginal.joint_models import Mapper
from gwas_brrr.stats.outliers import MAX_OUTLIERS, are_twins, most_miscalled, outlying

_MAY_BE_TWINS = 0.5  # r2. A judgement: whitening and missing calls lower that of twins.
# Judgements, in log Bayes factors: a SNP so far behind has no probability, and a smaller loss
# changes none by a tenth.
_BEHIND = 10.0
_NEGLIGIBLE = 0.1
_FILLED_CALLS = 2**24  # 64 MB
_FEW_RIVALS = 64  # are filled in any case
_LARGE_EFFECT = 1.0  # residual standard deviations a copy: then two copies and noise stand out


class SampleRegions(SampleProducts):
    def frequency(self, variant: int) -> float:
        return float(np.nanmean(self._cohort.counts(np.array([variant])), dtype=float)) / 2

    def effects(self, given: dict[int, Given], each: Mapper) -> list[LeadEffects]:
        numbers = {lead: number for number, lead in enumerate(given)}
        others = [[numbers[variant] for variant in one] for one in given.values()]
        counts = self._cohort.counts(np.array(list(given)))
        return self._cohort.lead_effects(counts, others, each)

    def log_bayes_factors(self, snps: Snps, given: Given) -> Floats:
        """Score each SNP. The likely ones' missing calls are filled from each other.

        With the mean there, a SNP would lose that share of its evidence, and so its place.
        """
        factors, missing = super().log_bayes_factors(snps, given), np.zeros(len(snps.variants))
        for number, places, rows in self._by_region(snps):
            if (shares := self._missing(number)) is not None:
                missing[places] = shares[rows]
        best = factors.max(initial=0.0)
        hopes = factors + 2 * missing * best
        rivals = np.argsort(-hopes, kind="stable")[: max(_FILLED_CALLS // self.n_rows, _FEW_RIVALS)]
        rivals = np.sort(rivals[hopes[rivals] > best - _BEHIND])
        if len(rivals) < 2 or missing[rivals].max() * best < _NEGLIGIBLE:
            return factors
        x = filled_from_proxies(self._cohort.counts(snps.variants[rivals]))
        cross = (x @ self._cohort.sample_traits.rows).astype(float)
        squares, overlap = row_squares(self._cohort.individuals(x.copy()).x), None
        if given:
            products = row_products(x, list(map(self._weighted, given)))
            overlap = self._conditioning(given).overlap(squares, products)
        factors[rivals] = self._log_factors(cross, squares, given, overlap)
        return factors

    def twins(self, snps: Snps, given: Given, r2: Floats) -> Bools:
        is_twin = np.zeros(len(r2), dtype=bool)
        for column in np.flatnonzero((r2 >= _MAY_BE_TWINS).any(axis=0)).tolist():
            if given[column] >= 0:
                for number in np.unique(snps.regions[r2[:, column] >= _MAY_BE_TWINS]).tolist():
                    is_twin |= np.isin(snps.variants, self._twins(number, given[column]))
        return is_twin

    def outliers(self, lead: int, given: Given, is_fitted: bool = True) -> Given:
        return self._outliers(lead, given, is_fitted)

    def odd_calls(self, lead: int, proxies: Given) -> Given:
        x = np.array(list(map(self._residuals, (lead, *proxies))), dtype=float)
        gram = x[1:] @ x[1:].T
        residuals = x[0] - pseudo_inverse(gram, gram.diagonal())[0] @ (x[1:] @ x[0]) @ x[1:]
        return tuple((-1 - outlying(residuals**2)).tolist())

    def feels_miscalls(self, lead: int) -> bool:
        snp, traits = self._snp(lead), self._source.traits
        r2 = float(np.max((snp.cross @ traits.to_traits) ** 2)) / snp.square / self.dof
        if traits.has_cca:  # All traits together, less what so many explain by chance.
            live, chance = snp.cross[: traits.cca_rank], traits.cca_rank / self.dof
            r2 = max(r2, (float(live @ live) / snp.square - chance) / (1 - chance))
        return bool(self.dof * r2 / snp.square > _LARGE_EFFECT**2 * (1 - r2))

    @memoised
    def _twins(self, number: int, variant: int) -> Ints:
        variants, (home, row) = self.variants(number), self._home(variant)
        may_be = (self.r2(number, (variant,))[:, 0] >= _MAY_BE_TWINS) & (variants != variant)
        calls, theirs = self._block(number).stored, self._block(home).stored
        if isinstance(calls, Calls) and isinstance(theirs, Calls):
            mismatches = np.empty(len(variants), dtype=np.int64)
            count_mismatches(calls.planes, theirs.planes[row : row + 1], mismatches)
            may_be &= mismatches <= most_miscalled(calls.n_samples)
        close, twins = variants[may_be], [variants[variants == variant]]
        for part in blocks(len(close), self.n_rows // 8):
            rows, places = np.unique(np.append(close[part], variant), return_inverse=True)
            counts = self._cohort.counts(rows)
            twins.append(close[part][are_twins(counts[places[:-1]], counts[places[-1]])])
        return np.concatenate(twins)

    @memoised
    def _outliers(self, lead: int, given: Given, is_fitted: bool) -> Given:
        """Find the samples with large residuals: overall, or along the lead's effects."""
        snps, rows = (lead, *given), self._cohort.sample_traits.rows
        slopes = self._slopes(snps)
        directions = self._directions(slopes[0])
        snps, slopes = (snps, slopes) if is_fitted else (given, self._slopes(given))
        x, single = np.array(list(map(self._weighted, snps))), np.float32
        products = np.vstack([directions.T, slopes], dtype=single) @ rows.T
        along, with_slopes = np.vsplit(products, [directions.shape[1]])
        along -= (slopes @ directions).T.astype(single) @ x
        fitted = (slopes @ slopes.T).astype(single) @ x - 2 * with_slopes
        overall = self._leverages + np.einsum("li,li->i", x, fitted)
        found = [*map(outlying, along**2), outlying(overall, rows.shape[1])]
        samples = list(dict.fromkeys(np.concatenate(found).tolist()))[:MAX_OUTLIERS]
        return tuple(-1 - sample for sample in sorted(samples))

    def _slopes(self, snps: Given) -> Floats:
        """Regress the traits' directions on these SNPs, (L, R)."""
        gram, cross = self._gram(snps), np.array([self._snp(v).cross for v in snps])
        return pseudo_inverse(gram, gram.diagonal())[0] @ cross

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
