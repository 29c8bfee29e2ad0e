"""Detect cohorts that share samples.

True effects make independent cohorts' z-scores correlate too, so a correlation shows nothing. But
they cancel in the difference of two estimates, which then varies as its standard error says, or
more. Only shared samples make it vary less (Cochran's Q falls below its degrees of freedom).
"""

import logging
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr

from gwas_brrr.arrays import Bools, Floats, Floats32, Ints, blocks
from gwas_brrr.errors import InputError
from gwas_brrr.sumstats.meta.analysis import MetaAnalysis
from gwas_brrr.sumstats.panel import Panel

log = logging.getLogger(__name__)

_FALSE_ALARM = 1e-5  # for all pairs of cohorts, in each of the two tests
# Differences may vary this much too little without any overlap, from small samples, tests that
# are a little conservative, or linked effects. Judgements: over all traits, and in a single one.
_SLACK = 0.02
_SLACK_OF_ONE = 0.25
_MOST_SHARED = 0.3  # of the smaller cohort; a judgement: with more, it is no cohort of its own
_LEAST_VARIANCE = 0.05  # of a direction of the traits: five times the floor, which then adds little
_LD_SNPS = 1500  # A million pairs give the mean r2 to a thousandth of its noise.
_LD_SAMPLES = 2000  # a judgement: time against that noise


class _Sample(NamedTuple):
    """Each cohort's results at a sample of SNPs, (C, M, K)."""

    t: Floats32  # beta / se; 0 where there is no result
    errors: Floats32  # NaN there


def find_overlaps(meta: MetaAnalysis, panel: Panel, variants: Ints) -> Floats:
    """Estimate the null correlation of each two cohorts' z-scores, (C, C); 0 unless it is sure.

    A large overlap is an error.
    """
    n_cohorts = len(meta.cohorts)
    shape = n_cohorts, len(variants), len(meta.trait_names)
    sample = _Sample(*np.empty((2, *shape), dtype=np.float32))
    for rows in blocks(len(variants), n_cohorts * shape[2]):
        results = meta.results(variants[rows])
        roots = np.sqrt(results.precisions)
        sample.t[:, rows] = results.betas * roots
        sample.errors[:, rows] = 1 / np.where(roots > 0, roots, np.nan)
    linked, r2 = _sampled_ld(panel, variants)
    has_snp = np.asarray(np.isfinite(sample.errors).any(axis=2))
    overlaps, level = np.zeros((n_cohorts, n_cohorts)), _FALSE_ALARM / n_cohorts**2 * 2
    for pair in combinations(range(n_cohorts), 2):
        _require_distinct(meta, pair)
        is_shared = has_snp[pair[0]] & has_snp[pair[1]]
        if not is_shared.any():
            continue
        mean_r2 = _mean_r2(r2, is_shared[linked])
        two = _Sample(*(part[list(pair)][:, is_shared] for part in sample))
        _refuse_shared_traits(meta, pair, two, mean_r2, level)
        overlaps[pair] = overlaps[pair[::-1]] = _overlap(meta, pair, two, mean_r2, level)
    return overlaps


def _sampled_ld(panel: Panel, variants: Ints) -> tuple[Ints, Floats]:
    """Draw some of the SNPs; return their numbers, and their r2 less what chance gives."""
    drawn = np.random.default_rng(0).permutation(variants)[:_LD_SNPS]
    read = (panel.read(np.sort(drawn[rows]), False) for rows in blocks(len(drawn), panel.size))
    step = 1 + panel.size // _LD_SAMPLES
    parts = [(block.variants, block.values[:, ::step].copy()) for block in read]
    found, x = map(np.concatenate, zip(*parts, strict=True))
    x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-9)
    order = np.argsort(variants)
    numbers = order[np.searchsorted(variants, found, sorter=order)]
    return numbers, (x @ x.T).astype(float) ** 2 - 1 / (x.shape[1] - 1)


def _mean_r2(r2: Floats, is_chosen: Bools) -> float:
    """Average r2 over pairs of these SNPs; one over that is their effective number."""
    if (count := int(is_chosen.sum())) < 2:
        return 1.0
    chosen = r2[np.ix_(is_chosen, is_chosen)]
    return max(float(chosen.sum() - chosen.trace()) / (count * (count - 1)), 0.0)


def _require_distinct(meta: MetaAnalysis, pair: tuple[int, int]) -> None:
    """Refuse two folders with the very same correlation, even if they share no variant."""
    first, second = (meta.cohorts[number] for number in pair)
    if not (first.description and second.description) or first.trait_names != second.trait_names:
        return
    if first.description.is_shuffled or second.description.is_shuffled:
        return
    is_alike = np.array_equal(first.covariance, second.covariance)
    if is_alike and not np.allclose(first.covariance, np.eye(len(first.covariance))):
        raise InputError(
            f"{first.name} and {second.name} are the same cohort: their traits have the very same "
            "correlation. Give it once. If they are parts of one genome, join them with merge."
        )


def _refuse_shared_traits(
    meta: MetaAnalysis, pair: tuple[int, int], two: _Sample, mean_r2: float, level: float
) -> None:
    """Compare each trait of one cohort with each of the other, whatever their names and signs.

    For independent cohorts, (t - t')^2 / 2 has a mean of at least 1.
    """
    (first, second), (has_first, has_second) = two.t, np.isfinite(two.errors).astype(np.float32)
    counts = (has_first.T @ has_second).astype(float)
    cross = np.abs(first.T @ second) / np.maximum(counts, 1)
    squares = ((first**2).T @ has_second + has_first.T @ second**2) / np.maximum(2 * counts, 1)
    deficits = np.minimum(1 - (squares - cross), cross)
    p_values = _p_values(deficits, 1 / (1 / np.maximum(counts, 1) + mean_r2), _SLACK_OF_ONE)
    if p_values.min() < level / np.count_nonzero(counts):
        worst = np.unravel_index(np.lexsort((-deficits.ravel(), p_values.ravel()))[0], cross.shape)
        names = [meta.cohorts[number].name for number in pair]
        traits = [f"{meta.trait_names[k]} in {name}" for k, name in zip(worst, names, strict=True)]
        raise InputError(
            f"{names[0]} and {names[1]} share samples, or are the same cohort: the z-scores of "
            f"{traits[0]} and of {traits[1]} differ with {1 - deficits[worst]:.0%} of the variance "
            "that independent samples give, whatever the true effects. Check the files, and give "
            "each sample once. Traits of the same samples belong in one cohort."
        )


def _overlap(
    meta: MetaAnalysis, pair: tuple[int, int], two: _Sample, mean_r2: float, level: float
) -> float:
    """Test the differences in all common traits together; return the z-scores' correlation."""
    is_known = np.asarray(np.isfinite(two.errors).all(axis=0))
    if not len(traits := np.flatnonzero(is_known.any(axis=0))):
        return 0.0
    is_known, errors = is_known[:, traits], two.errors[:, :, traits].astype(float)
    weights = np.nan_to_num(errors / np.hypot(*errors))
    first, second = weights * two.t[:, :, traits]
    usual = np.sqrt(np.sum(weights**2, axis=1) / is_known.sum(axis=0))
    covariances = meta.covariances[np.ix_(np.array(pair), traits, traits)]
    covariance = np.einsum("ck,cl,ckl->kl", usual, usual, covariances)
    n_traits = np.trace(covariance) ** 2 / np.sum(covariance**2)
    n_cells, is_whole = is_known.sum(), is_known.all(axis=1)
    if all(meta.cohorts[number].is_exact for number in pair) and is_whole.mean() > 0.5:
        # An exact correlation makes each direction of the traits an independent witness.
        values, vectors = np.linalg.eigh(covariance)
        basis = (vectors / np.sqrt(values))[:, values > _LEAST_VARIANCE]
        first, second = first[is_whole] @ basis, second[is_whole] @ basis
        n_traits, n_cells = basis.shape[1], first.size
    # Conservative tests have small differences too, but they do not correlate.
    deficit = min(1 - np.sum((first - second) ** 2) / n_cells, 2 * np.sum(first * second) / n_cells)
    n_snps = 1 / (first.shape[1] / n_cells + mean_r2)
    if _p_values(np.array(deficit), n_snps * n_traits, _SLACK) >= level:
        return 0.0
    sizes = np.median(meta.sizes[np.ix_(np.array(pair), traits)], axis=1)
    n_shared = min(deficit * sizes.sum() / 2, sizes.min())
    finding = (
        f"{meta.cohorts[pair[0]].name} and {meta.cohorts[pair[1]].name} seem to share about "
        f"{n_shared:,.0f} samples, or close relatives: their effects differ with {1 - deficit:.0%} "
        "of the variance that independent samples give, whatever the true effects."
    )
    if n_shared > _MOST_SHARED * sizes.min():
        raise InputError(f"{finding} Leave one out, or repeat its GWAS without those samples.")
    log.warning(
        "%s The tests of regions and variants allow for that, but each trait's combined standard "
        "errors are up to %.0f%% too small. If you can, repeat one GWAS without those samples.",
        *(finding, 100 * (1 - (1 + deficit) ** -0.5)),
    )
    return float(n_shared / np.sqrt(sizes.prod()))


def _p_values(deficits: Floats, dofs: Floats | float, slack: float) -> Floats:
    """Return the chance that a mean of squares falls so far below 1, less the slack."""
    return np.asarray(chdtr(dofs, dofs * np.maximum(1 - deficits, 0) / (1 - slack)))
