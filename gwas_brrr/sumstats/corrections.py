"""Correct z-scores for unequal sample sizes between traits, and for alleles with few carriers."""

import numpy as np
from scipy.special import chdtri, ndtri

from gwas_brrr.arrays import Bools, Floats, Ints
from gwas_brrr.stats.traits import TraitSpectrum

EVEN = 0.985  # Shares are rounded to whole percent, so 99% may be all.
_BATCH_CELLS = 2**21  # 16 MB of doubles
_FEW_COPIES = 1000  # a judgement: with more minor alleles, a z-score is as good as normal
_FEWEST_SNPS = 200  # a judgement: fewer rare SNPs cannot show a kurtosis
_BINS = 8  # of MAF; a judgement: finer bins have noisier variances
_LONG_STRETCHES = 64  # at most; a judgement: few enough to hold long LD, and enough for an error
_FALSE_ALARM = 1e-3  # the chance that normal traits are damped
_SIGNIFICANT = 1e-8  # Larger z-scores are capped here, as they may be true effects.
_BY_TRAIT = 2.0  # times a trait's kurtosis, by the Cornish-Fisher expansion at z = 5
_JOINTLY = 1 / 3  # times Mardia's kurtosis over the rank: 1/8 for the variance, more for skewness


def relative_shares(shares: Floats) -> Floats:
    """Scale each trait's share of its usual samples, (P, K), by the SNP's largest share.

    Samples that lack the SNP in every trait leave the traits' correlation as it is.
    """
    return np.asarray(shares / np.maximum(shares.max(axis=1, keepdims=True), 1e-9))


def expected_z(
    z: Floats, shares: Floats, covariance: Floats, noise: Floats | None = None
) -> Floats:
    """Predict the null z-scores of all samples, (P, K), from those of the samples with the SNP.

    A trait with the share f of its samples has sqrt(f) z + sqrt(1 - f) e. The noise e is taken to
    be the sum of what independent losses of samples and nested ones would give, which is more than
    either. Under both, the result varies less than ``covariance`` says in every direction. Scaling
    it back up would gain power, but that slack is what covers groups of traits that lose different
    cohorts. A missing trait has f = 0, and is filled from the others. ``noise``, (P, K), is
    any further variance that each z-score has by itself.
    """
    relative, result = relative_shares(shares), z.copy()
    relative[relative >= EVEN] = 1.0
    is_uneven = relative < 1 if noise is None else (relative < 1) | (noise > 0)
    uneven, identity = np.flatnonzero(is_uneven.any(axis=1)), np.eye(z.shape[1])
    for rows in np.array_split(uneven, 1 + len(uneven) * covariance.size // _BATCH_CELLS):
        f = relative[rows]
        is_known: Bools = f > 0
        # On the scale of z / sqrt(f), nested samples give two traits the covariance C / max(f).
        inverse = 1 / np.where(is_known, f, 1.0)
        seen = covariance * np.minimum(inverse[:, :, None], inverse[:, None, :])
        seen *= is_known[:, :, None] & is_known[:, None, :]
        seen += identity * (inverse - is_known)[:, None, :]
        if noise is not None:
            seen += identity * (inverse * noise[rows])[:, None, :]
        scaled = z[rows] * np.sqrt(inverse) * is_known
        result[rows] = np.linalg.solve(seen, scaled[:, :, None])[:, :, 0] @ covariance
    return result


def damped(z: Floats, copies: Floats, damping: float) -> Floats:
    """Shrink the z-scores, (P, K), of alleles whose few carriers may share outlying traits.

    This stands in for the guard, which needs individuals. With c copies of the minor allele, a
    z-score has about the trait's excess kurtosis over c, and its skewness over the root of c.
    """
    return np.asarray(z / np.sqrt(1 + damping / np.maximum(copies, 0.5)))


def needed_damping(z: Floats, copies: Floats, stretches: Ints, traits: TraitSpectrum) -> float:
    """Estimate the damping from the traits' kurtosis, or return 0 if that is not significant.

    ``z`` is for the minor allele, and ``copies`` is (M,). The kurtosis of each trait, and of all
    together, is the slope of that of the z-scores on 1 / copies. Skewness shows in far fewer SNPs,
    and its square is a lower bound.
    """
    if np.count_nonzero(copies < _FEW_COPIES) < _FEWEST_SNPS:
        return 0.0
    rank, rarity = traits.cca_rank, 1 / np.maximum(copies, 1)
    critical = -ndtri(_FALSE_ALARM / (3 * z.shape[1] + 1))
    bins = np.argsort(np.argsort(copies, kind="stable")) * _BINS // len(copies)
    starts = np.flatnonzero(np.diff(stretches, prepend=-1))
    long_starts = np.arange(0, len(starts), 1 + len(starts) // _LONG_STRETCHES)

    def slopes(x: Floats, y: Floats) -> Floats:
        """Regress each column of y on x, with errors by stretch for LD; 0 if not significant."""
        sums = np.add.reduceat(x[:, None] * y, starts)
        total = sums.sum(axis=0)
        # In a cross, one true effect reaches over many stretches. A trait's shape shows in all.
        scales = sums, np.add.reduceat(sums, long_starts)
        error = np.max([one.std(axis=0) * np.sqrt(len(one)) for one in scales], axis=0)
        is_sure = np.abs(total) > critical * error
        return np.asarray(is_sure * (len(starts) > critical**2) * total / max(x @ x, 1e-300))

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
