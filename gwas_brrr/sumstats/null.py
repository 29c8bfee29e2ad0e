"""Fit the z-scores' null distribution: their covariance, and the tails of rare alleles."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats, Ints
from gwas_brrr.checks import listing, suggest
from gwas_brrr.errors import InputError
from gwas_brrr.io.tables.matrices import MatrixSource, read_named_matrix
from gwas_brrr.sumstats.corrections import expected_z, needed_damping
from gwas_brrr.sumstats.covariance import (
    FlooredSpectrum,
    NullCovariance,
    calmer_half,
    null_covariance,
    reconciled,
    with_floor,
    with_margin,
)
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.panel import Panel

log = logging.getLogger(__name__)

FLOOR = 0.01  # Rounding, missing cells and outliers fill a direction with less variance than this.
# Traits that share few samples lack the lighter tails of a finite study. With so many degrees of
# freedom, the tests take the z-scores as normal, which holds for any overlap.
ENDLESS = 10**8
_EXACT_FLOOR = 1e-6  # the same for an exact correlation, where only rounding is left
_LOOSE_FIT = 1.5  # a judgement: the ratio of variances at which a correlation is not exact
_LEAST_DAMPING = 6.0  # enough for the traits far from normal of docs/validation.md
_MOST_SNPS = 60_000  # a judgement, as are the next four: time against precision
_MOST_SNPS_PER_TRAIT = 100
_MOST_FILLED = 20_000
_FEWEST_SNPS = 200
_FEWEST_SNPS_PER_TRAIT = 10
_FEWEST_EVEN = 0.1  # of the SNPs, to estimate from them alone; also what LD may leave of them
_STRETCH_BASES = 500_000  # a judgement: about as far as a hit's LD reaches
_STRETCH_SNPS = 200  # a limit too, so that dense panels have enough stretches
_INFLATED = 1.05  # the mean z^2 that is customarily called inflated
_POLYGENIC = 1.2  # a judgement: from this mean z^2 on, the loss of power merits a warning
_SAME_TRAIT = 0.9999  # a correlation that two real traits hardly reach


class SummaryNull(NamedTuple):
    traits: FlooredSpectrum
    damping: float  # of the z-scores of alleles with few carriers


def given_correlation(given: MatrixSource, names: list[str]) -> pd.DataFrame:
    """Read ``--trait-correlation`` for these traits. A covariance is scaled to a correlation."""
    source, matrix = read_named_matrix(given, "The trait_correlation")
    if absent := [name for name in names if name not in matrix]:
        raise InputError(
            f"{source} lacks the trait(s) {listing(absent)}.{suggest(absent[0], matrix.columns)} "
            f"It has {listing(matrix.columns)}. Name the traits alike, in it or in a manifest."
        )
    matrix = matrix.loc[names, names]
    scales = np.sqrt(np.diag(matrix))
    scaling = "" if np.allclose(scales, 1, atol=1e-3) else "covariance, which is scaled to a "
    log.info("%s gives the traits' %scorrelation.", source, scaling)
    return pd.DataFrame(matrix.to_numpy() / np.outer(scales, scales), names, names)


def summary_null(
    summaries: MatchedSummaries,
    panel: Panel,
    given: pd.DataFrame | None,
    dof: int,
    is_in_sample: bool,
    part_floor: float | None = None,
) -> SummaryNull:
    """Fit the null. ``given``, the user's correlation, is exact only for the same samples.

    A cohort of a meta-analysis has a ``part_floor``: the lowest that its correlation may bear.
    """
    names, sizes = list(summaries.trait_names), summaries.n_samples
    variants, stretches = sample_snps(summaries, panel)
    if summaries.is_inferred is not None:  # They would widen the estimate, which costs power.
        is_even = ~summaries.is_inferred[variants]
        if is_even.mean() > _FEWEST_EVEN and is_even.sum() > needed_snps(len(names)) / _FEWEST_EVEN:
            variants, stretches = variants[is_even], stretches[is_even]
    z, shares = summaries.at(variants)
    if len(names) == 1:
        covariance, floor = np.eye(1), FLOOR
    elif given is None:
        covariance, floor = _estimated(_seen(z, shares, stretches), names), FLOOR
    else:
        matrix = given.loc[names, names].to_numpy()
        is_exact = is_in_sample and sizes.min() == sizes.max() and not part_floor
        is_exact = is_exact and _fits_closely(matrix, z)
        if summaries.has_own_correlation:
            log.info("The z-scores' null correlation is the one that is stored with the files.")
            covariance, floor = matrix, _EXACT_FLOOR if is_exact else FLOOR
            if part_floor and _fits_closely(matrix, z[shares.all(axis=1)], part_floor):
                floor = part_floor
        else:
            covariance, floor = _checked(matrix, _seen(z, shares, stretches), is_exact)
    traits = FlooredSpectrum.above(covariance, floor, dof)
    if traits.cca_rank < len(names):
        log.info("Directions of the traits with a variance below %.2g get no weight.", floor)

    # Missing cells are 0 here, which would look like an outlier among correlated traits.
    whole = np.flatnonzero(shares.all(axis=1))
    if len(whole) < min(len(z), _MOST_FILLED):
        whole = np.union1d(whole, np.arange(0, len(z), 1 + len(z) // _MOST_FILLED))
    z = expected_z(z[whole], np.sign(shares[whole]), traits.gram / dof)
    z[summaries.frequencies[variants[whole]] > 0.5] *= -1
    copies = summaries.allele_counts(variants[whole]).min(axis=1)
    if damping := needed_damping(z, copies, stretches[whole], traits):
        log.warning(
            "The z-scores of rarer alleles have heavy tails, as they do when a trait is skewed, or "
            "samples are outliers in the traits' combinations. They are damped, which costs power."
        )
    # A scan that can equal the individuals' is damped only on evidence.
    can_be_exact = is_in_sample and (given is not None or len(names) == 1)
    if damping := max(damping, 0.0 if can_be_exact else _LEAST_DAMPING):
        log.info(
            "To allow for outlying samples, each squared z-score is divided by 1 + %g / (the "
            "copies of the minor allele in the study).",
            damping,
        )
    return SummaryNull(traits, damping)


def _seen(z: Floats, shares: Floats, stretches: Ints) -> NullCovariance:
    """Estimate the covariance; from the calmer half of the genome if the whole is inflated."""
    seen = null_covariance(z, shares > 0, stretches)
    if seen.matrix.diagonal().mean() <= _INFLATED:
        return seen
    calm = calmer_half(z, stretches)
    better = null_covariance(z[calm], shares[calm] > 0, stretches[calm])
    return better if better.n_independent >= needed_snps(z.shape[1]) else seen


def needed_snps(n_traits: int) -> int:
    return max(_FEWEST_SNPS, _FEWEST_SNPS_PER_TRAIT * n_traits)


def _fits_closely(given: Floats, z: Floats, least: float = 0.0) -> bool:
    """Whether the z-scores vary as little as it says in the directions below the floor."""
    values, vectors = np.linalg.eigh(given)
    is_minor = (values < FLOOR) & (values > _EXACT_FLOOR)
    if not is_minor.any() or not len(z):
        return True
    return bool(
        np.mean((z @ vectors[:, is_minor]) ** 2 / np.maximum(values[is_minor], least)) < _LOOSE_FIT
    )


def _checked(given: Floats, seen: NullCovariance, is_exact: bool) -> tuple[Floats, float]:
    """Check a given correlation. Return the covariance to use, and its eigenvalues' floor."""
    floor = _EXACT_FLOOR if is_exact else FLOOR
    if (lowest := float(np.linalg.eigvalsh(given)[0])) < -_EXACT_FLOOR:
        floor = max(FLOOR, -lowest)
        log.info("The correlation is not positive semi-definite: one eigenvalue is %.2g.", lowest)
    if seen.n_independent < needed_snps(len(given)):
        log.info("The files have too few SNPs away from signals to check that correlation.")
        return given, floor
    raised = with_floor(given, floor)
    widened, ratio = reconciled(raised, seen)
    if ratio == 1:
        return given, floor
    log.warning(
        "The z-scores contradict --trait-correlation: one combination of traits varies %.3g times "
        "as much as it implies. It is widened to fit them. It must be the traits' correlation "
        "after covariates, times the overlap of their samples; leave it out to have it estimated.",
        ratio,
    )
    # What the floor added stays out, so that those directions still get no weight.
    return widened - (raised - given), max(floor, FLOOR)


def sample_snps(
    summaries: MatchedSummaries, panel: Panel, most: int = _MOST_SNPS
) -> tuple[Ints, Ints]:
    """Sample SNPs from all over the genome, in its order, and number the stretch of each."""
    rows, table = summaries.testable(panel.maf), panel.table.variants
    chromosomes = pd.factorize(table["chrom"].to_numpy()[rows])[0]
    positions = table["pos"].to_numpy()[rows]
    most = max(most, _MOST_SNPS_PER_TRAIT * len(summaries.trait_names))
    order = np.lexsort((positions, chromosomes))[:: 1 + len(rows) // most]
    by_count = np.arange(len(order)) // _STRETCH_SNPS
    parts = chromosomes[order], positions[order] // _STRETCH_BASES, by_count
    return rows[order], np.cumsum(np.diff(parts, prepend=-1).any(axis=0))


def _estimated(seen: NullCovariance, names: list[str]) -> Floats:
    if seen.n_independent < (needed := needed_snps(len(names))):
        raise InputError(
            f"There are too few SNPs to estimate the correlation of {len(names)} traits: the files "
            f"and the panel share {seen.n_snps:,} away from signals, worth about "
            f"{seen.n_independent:,.0f} independent ones, and {needed:,} are needed. Give files "
            "and a panel for more of the genome (--chr and --gene still narrow the scan), or give "
            "--trait-correlation."
        )
    variances = seen.matrix.diagonal()
    pairs = np.triu(seen.matrix / np.sqrt(np.outer(variances, variances)), 1)
    first, second = divmod(int(np.abs(pairs).argmax()), len(names))
    pair = f"{names[first]} and {names[second]}"
    log.info(
        "Estimated the traits' correlation from %s SNPs away from signals, worth %s independent "
        "ones. The strongest is %.2f, of %s. The z-scores have a variance of %.2f to %.2f.",
        *(f"{seen.n_snps:,}", f"{seen.n_independent:,.0f}", pairs[first, second]),
        *(pair, variances.min(), variances.max()),
    )
    if abs(pairs[first, second]) > _SAME_TRAIT:
        log.warning("%s have the same results. Check the files.", pair)
    if wide := [names[trait] for trait in np.flatnonzero(variances > _POLYGENIC)]:
        log.warning(
            "Even away from signals, the z-scores of %s have a variance above %g, from polygenic "
            "effects or confounding. All tests but lm take that as noise, which costs power. "
            "--trait-correlation turns this off.",
            *(listing(wide), _POLYGENIC),
        )
    return with_margin(seen)
