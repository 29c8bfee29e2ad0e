"""Infer the samples that all traits lack at a SNP, where the files' N does not vary.

That leaves a SNP's own tests valid. But its z-scores are smaller than its proxies imply, so that
conditioning on it would leave a false signal.
"""

import logging
from collections.abc import Iterator

import numpy as np

from gwas_brrr.arrays import Floats, Ints, blocks
from gwas_brrr.sumstats.log_odds import CaseControl
from gwas_brrr.sumstats.losses import Levels, read_levels
from gwas_brrr.sumstats.matching import Information, MatchedSummaries
from gwas_brrr.sumstats.panel import Panel
from gwas_brrr.sumstats.z_scores import USUAL
from gwas_brrr.variants.chromosomes import ploidy_groups

log = logging.getLogger(__name__)

# Judgements. Inbreeding and covariates move a SNP's information by less than the first. Common SNPs
# at the second quantile are taken to have all samples.
_NOTICED = 0.85
_WHOLE = 0.9
# By chance a SNP's variance departs from 2 f (1 - f), with a relative error of 1 / sqrt(N). That
# quantile lies 1.3 errors above the mean, and one SNP in a million lies 4.7 below it.
_EQUILIBRIUM = 6.0
_COMMON = 0.18  # the variance at a frequency of 10%
_CENTRAL = 0.45  # and at 34%
_CHANCE = 2.0  # times the 99th percentile of an error: between four and five standard errors
_FEWEST = 20  # variants of a chromosome, for that quantile
_PROBED = 10_000  # and the most that are used for it
_LEAST_VARIANCE = 0.02  # at a frequency of 1%, below which it is often too rounded


def common_shares(summaries: MatchedSummaries, panel: Panel) -> tuple[Ints, Floats]:
    """Find the variants whose best trait lacks samples, and its share of them."""
    information, used = summaries.information, np.flatnonzero(summaries.is_used)
    is_level = all(np.isin(row[used], (0, USUAL)).all() for row in summaries.shares)
    if information is None or not is_level:
        return used[:0], np.empty(0)
    used = used[information.variances[used] >= _LEAST_VARIANCE]
    if not len(used) or not information.has_errors.any():
        log.info(
            "The files have no varying N, and no frequencies with standard errors to infer it. If "
            "SNPs in LD rest on different cohorts, a strong signal can give false second ones."
        )
        return used[:0], np.empty(0)
    levels = _best_log_shares(summaries, information, used, ploidy_groups(panel.table)[used])
    # Rounded frequencies, or a reference's, err both ways, whereas losses only lower a level. They
    # hardly err near 0.5, so an excess there is one of samples.
    variances = information.variances[used]
    excess = np.quantile(np.append(np.fmax(levels[variances >= _CENTRAL], 0), 0), 0.99)
    error = np.quantile(np.fmax(levels - excess, 0) * np.sqrt(variances), 0.99)
    noticed = min(np.log(_NOTICED), -_EQUILIBRIUM / np.sqrt(np.median(summaries.n_samples)))
    limits = noticed - _CHANCE * error / np.sqrt(variances)
    low = np.flatnonzero(levels < limits)
    # Poor imputation lowers it too, which a panel of dosages already allows for.
    levels[low] -= np.fmin(np.log(_qualities(panel, used[low])), 0)
    return used[levels < limits], np.exp(levels[levels < limits])


def lower_shares(summaries: MatchedSummaries, variants: Ints, shares: Floats) -> None:
    """Multiply these variants' shares, in place."""
    for row in summaries.shares:
        row[variants] = np.maximum(np.rint(row[variants] * shares), np.sign(row[variants]))
    if len(variants):
        log.info(
            "At %s variant(s), the standard errors and frequencies show fewer samples in all "
            "traits than the files state, as poor imputation does too. Conditioning and effects "
            "take that effective N.",
            f"{len(variants):,}",
        )


def _best_log_shares(
    summaries: MatchedSummaries, known: Information, variants: Ints, groups: Ints
) -> Floats:
    """N is in proportion to 1 / (se^2 f (1 - f)); give it the benefit of any rounding."""
    wholes = [  # apart, as X has its own variance
        _whole_levels(summaries, known, variants[groups == group])
        for group in range(max(groups.max(), 0) + 1)
    ]
    offsets = np.array([*wholes, lowest := np.fmin.reduce(wholes)])  # for the group -1

    def centred() -> Iterator[Levels]:
        for rows in blocks(len(variants), len(lowest)):
            cells = read_levels(summaries, known, variants[rows])
            yield cells._replace(levels=cells.levels - offsets[groups[rows]])

    sizes = summaries.n_samples
    binary = CaseControl.of(sizes, sizes * np.exp(-lowest - known.medians), centred())
    best = (cells.levels + cells.rounding + binary.drops(cells) for cells in centred())
    return np.concatenate([np.fmax.reduce(levels, axis=1) for levels in best])


def _whole_levels(summaries: MatchedSummaries, known: Information, variants: Ints) -> Floats:
    """Return each trait's level where it has all of its samples; NaN if too few SNPs tell."""
    common = variants[known.variances[variants] >= _COMMON]
    probed = read_levels(summaries, known, common[:: 1 + len(common) // _PROBED])
    columns = [column[~np.isnan(column)] for column in probed.levels.T]
    whole = [np.quantile(one, _WHOLE) if len(one) >= _FEWEST else np.nan for one in columns]
    return np.where(known.has_errors, whole, np.nan)


def _qualities(panel: Panel, variants: Ints) -> Floats:
    """Return the variances of the panel's genotypes over their own 2 f (1 - f); 1 for a matrix."""
    qualities = np.ones(len(variants))
    for rows in blocks(len(variants) * (panel.samples is not None), panel.size):
        block = panel.read(variants[rows], False)
        n_called = panel.size * (1 - (0 if block.missing is None else block.missing))
        expected = n_called * block.means * (1 - block.means / 2)
        qualities[np.searchsorted(variants, block.variants)] = block.sums_of_squares / expected
    return qualities
