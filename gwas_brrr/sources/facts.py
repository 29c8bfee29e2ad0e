"""Record and log the facts about the traits as they were tested."""

import logging
from dataclasses import dataclass

import numpy as np

from gwas_brrr.checks import listing

log = logging.getLogger(__name__)

_DISAGREEMENT = 0.1  # A judgement: chains that differ by more earn a warning.
_N_NAMED = 20  # traits in the log: a judgement. The record and the report have all.
_COSTLY_RATIO = 1.05  # A judgement: shrinking by more earns advice.


@dataclass(frozen=True, kw_only=True)
class SourceFacts:
    """One source's facts, as plain values that are stored in JSON."""

    cca_rank: int
    has_cca: bool
    heritabilities: list[float] | None = None
    n_negative: int
    variance_ratio: float = 1.0  # of the scores by chance, to what whitening promises
    is_shrunk: bool = False  # whether the scores were corrected for that
    disagreement: float = 0.0  # between the null model's chains, if any were run


def log_facts(facts: list[SourceFacts], trait_names: tuple[str, ...]) -> dict[str, float]:
    """Say what the sources showed, and return each trait's heritability, if it was estimated."""
    if not facts:
        return {}
    first, n_traits = facts[0], len(trait_names)
    if not first.has_cca:
        cause = f"{n_traits} traits need more samples than that, beyond the covariates"
        log.warning("CCA is NA: %s. The other tests are unaffected.", cause)
    elif first.cca_rank < n_traits:
        log.info("The %d traits span %d dimensions; CCA uses those.", n_traits, first.cca_rank)
    if (disagreement := max(one.disagreement for one in facts)) > _DISAGREEMENT:
        log.warning(
            "The chains for the latent factors have not converged (they differ by %.0f%%). "
            "P-values stay valid, but PTVE and power vary with the seed. Raise --iterations.",
            100 * disagreement,
        )
    if n_negative := max(one.n_negative for one in facts):
        log.info("Raised %d slightly negative eigenvalue(s) of the kinship to zero.", n_negative)
    _log_variance_ratio(facts)
    estimates = [one.heritabilities for one in facts if one.heritabilities]
    if not estimates:
        return {}
    heritabilities = dict(zip(trait_names, np.mean(estimates, axis=0).tolist(), strict=True))
    _log_heritabilities(heritabilities)
    return heritabilities


def _log_heritabilities(estimates: dict[str, float]) -> None:
    named = [f"{name} {h2:.2f}" for name, h2 in estimates.items()]
    shown, spread = listing(named, _N_NAMED), ""
    if shown != ", ".join(named):
        low, median, high = np.quantile(list(estimates.values()), (0, 0.5, 1))
        spread = f" All lie from {low:.2f} to {high:.2f}, with a median of {median:.2f}."
    log.info("Heritability: %s.%s", shown, spread)


def _log_variance_ratio(facts: list[SourceFacts]) -> None:
    ratio = np.mean([one.variance_ratio for one in facts])
    finding = "Close relatives are more alike than the kinship explains, as in a shared environment"
    if any(one.is_shrunk for one in facts):
        cure = " A covariate that says where each sample grew up may win back power."
        log.info(
            "%s. Scores were shrunk to allow for %.3f times their variance.%s",
            *(finding, ratio, cure if ratio > _COSTLY_RATIO else ""),
        )
    elif ratio != 1:
        log.warning(
            "%s. Scores vary %.2f times as much as the tests assume, so the weaker hits may be "
            "false. Leave out --ignore-shared-environment to correct that.",
            *(finding, ratio),
        )
