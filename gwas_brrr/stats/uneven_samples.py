"""z-scores of a SNP that some traits lack, or have in fewer of their samples than others do."""

import numpy as np

from gwas_brrr.arrays import Bools, Floats

EVEN = 0.985  # Shares are rounded to whole percent.
_BATCH_CELLS = 2**21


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
