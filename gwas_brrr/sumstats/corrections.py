"""z-scores of a SNP that some traits lack, or have in fewer of their samples than others do."""

import numpy as np
from scipy.special import chdtri, ndtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.stats.traits import TraitSpectrum

EVEN = 0.985  # Shares are rounded to whole percent.
_BATCH_CELLS = 2**21
_FEW_COPIES, _FEWEST_SNPS, _BINS = 1000, 200, 8
_FALSE_ALARM, _SIGNIFICANT = 1e-3, 1e-8
# By Cornish and Fisher's expansion, one trait needs twice its kurtosis at z = 5. The sum of R
# squares needs Mardia's kurtosis over about 8 R by its variance alone, and more for its skewness.
_BY_TRAIT, _JOINTLY = 2.0, 1 / 3


def relative_shares(shares: Floats) -> Floats:
    """Each trait's share of its usual samples, (P, K), relative to the SNP's best trait.

    Samples that lack the SNP in every trait leave the traits' correlation as it is.
    """
    return np.asarray(shares / np.maximum(shares.max(axis=1, keepdims=True), 1e-9))


def expected_z(z: Floats, shares: Floats, covariance: Floats) -> Floats:
    """What the z-scores, (P, K), are expected to be by chance in all samples, given those seen.

    A trait with the share f of its samples has sqrt(f) z + sqrt(1 - f) e. The noise e is taken to
    be the sum of what independent losses of samples and nested ones would give, which is more than
    either. The result then varies less than ``covariance`` says in every direction, so all tests
    stay valid. A missing trait has f = 0, and is filled from the others.
    """
    relative, result = relative_shares(shares), z.copy()
    relative[relative >= EVEN] = 1.0
    uneven, identity = np.flatnonzero((relative < 1).any(axis=1)), np.eye(z.shape[1])
    for rows in np.array_split(uneven, 1 + len(uneven) * covariance.size // _BATCH_CELLS):
        f = relative[rows]
        is_known: Bools = f > 0
        # On the scale of z / sqrt(f), nested samples give two traits the covariance C / max(f).
        inverse = 1 / np.where(is_known, f, 1.0)
        seen = covariance * np.minimum(inverse[:, :, None], inverse[:, None, :])
        seen *= is_known[:, :, None] & is_known[:, None, :]
        seen += identity * (inverse - is_known)[:, None, :]
        scaled = z[rows] * np.sqrt(inverse) * is_known
        result[rows] = np.linalg.solve(seen, scaled[:, :, None])[:, :, 0] @ covariance
    return result


# Smaller z-scores for alleles with few carriers, who can share outlying traits by chance.
#
# This stands in for the guard, which needs individuals. With c copies of the minor allele, a
# z-score has about the trait's excess kurtosis over c, and its skewness over the root of c. So its
# square is divided by 1 + damping / c.


def damped(z: Floats, copies: Floats, damping: float) -> Floats:
    """``z`` and ``copies`` are (P, K)."""
    return np.asarray(z / np.sqrt(1 + damping / np.maximum(copies, 0.5)))


def needed_damping(z: Floats, copies: Floats, stretches: Ints, traits: TraitSpectrum) -> float:
    """From the traits' kurtosis, as far as the genome's z-scores show it beyond doubt; else 0.

    ``z`` is for the minor allele, and ``copies`` is (M,). The kurtosis of each trait, and of all
    together, is the slope of that of the z-scores on 1 / copies. Skewness shows in far fewer SNPs,
    and its square is a lower bound.
    """
    if np.count_nonzero(copies < _FEW_COPIES) < _FEWEST_SNPS:
        return 0.0
    rank, rarity = traits.cca_rank, 1 / np.maximum(copies, 1)
    least = -ndtri(_FALSE_ALARM / (3 * z.shape[1] + 1))
    bins = np.argsort(np.argsort(copies, kind="stable")) * _BINS // len(copies)
    starts = np.flatnonzero(np.diff(stretches, prepend=-1))

    def slopes(x: Floats, y: Floats) -> Floats:
        """Of each column of y, or 0 where that could be chance. SNPs of a stretch are in LD."""
        sums = np.add.reduceat(x[:, None] * y, starts)
        total = sums.sum(axis=0)
        is_sure = np.abs(total) > least * sums.std(axis=0) * np.sqrt(len(starts))
        return np.asarray(is_sure * (len(starts) > least**2) * total / max(x @ x, 1e-300))

    def kurtosis(squares: Floats, dof: int) -> float:
        squares = np.minimum(squares, chdtri(dof, _SIGNIFICANT))
        for number in range(_BINS):  # Polygenic effects change the variance with the frequency.
            squares[bins == number] *= dof / np.maximum(squares[bins == number].mean(axis=0), 1e-9)
        excess = (squares - dof) ** 2 - 4 * (squares - dof) - 2 * dof
        return float(slopes(rarity - rarity.mean(), excess - excess.mean(axis=0)).max())

    capped = np.clip(z, *ndtri(_SIGNIFICANT) * np.array([1, -1]))
    skewness = np.abs(slopes(np.sqrt(rarity), capped * (capped**2 - 3))).max()
    distances = traits.dof * np.sum((z @ traits.to_directions[:, :rank]) ** 2, axis=1)
    by_trait, jointly = kurtosis(z**2, 1), kurtosis(distances[:, None], rank) / rank
    return float(np.rint(max(_BY_TRAIT * max(by_trait, skewness**2), _JOINTLY * jointly)))
