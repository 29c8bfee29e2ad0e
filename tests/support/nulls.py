"""Null traits, and checks of a test's level.

The allowance for chance never comes from the counts under test. It is Poisson's for independent
regions, and wider by a dispersion that ``ld_dispersion`` takes from the genotypes alone.
"""

import numpy as np
from scipy import stats

from gwas_brrr.stats.registry import COMMON_P_VALUES

CHANCE = 1e-4  # That an exact test fails one bound on a total. The suite has about a thousand.
REPLICATE_CHANCE = 1e-6  # The same for a bound on one replicate, of which there are far more.
POWER = 0.9  # The least chance that a twofold excess fails. It takes 36 expected rejections.
INDEPENDENT = {1.0: 1.0}  # The dispersion of regions without LD, at every level.


class TooFewTestsError(Exception):
    """The check is too short to fail. No AssertionError, so it cannot pass for a found excess."""


def messy_traits(rng, n_samples, correlation):
    """Log-normal traits with 5% of cells missing, and the three covariates that move them."""
    n_traits = len(correlation)
    covariates = np.column_stack(
        [rng.standard_normal((n_samples, 2)), rng.integers(2, size=n_samples)]
    )
    normal = rng.standard_normal((n_samples, n_traits)) @ np.linalg.cholesky(correlation).T
    traits = np.exp(normal + covariates @ rng.normal(0, 0.3, (3, n_traits)))
    traits[rng.random(traits.shape) < 0.05] = np.nan
    return traits, covariates


def inflation(p_values):
    return stats.chi2.isf(np.nanmedian(p_values), 1) / stats.chi2.median(1)


def ld_dispersion(counts, regions, n_draws=1000):
    """Return, by level, the variance over the mean of an exact test's number of rejections.

    The test sums the squared scores of one normal trait over a region, and its p-value is its rank
    among the draws. ``counts`` is (samples, SNPs), and ``regions`` labels runs of SNPs.
    """
    x = np.nan_to_num(counts - np.nanmean(counts, axis=0)).astype(np.float32)
    traits = stats.zscore(np.random.default_rng(0).standard_normal((len(x), n_draws), np.float32))
    starts = np.flatnonzero(np.diff(regions, prepend=-1))
    scores = [np.sum((part.T @ traits) ** 2, axis=0) for part in np.split(x, starts[1:], axis=1)]
    p = stats.rankdata(np.negative(scores), "ordinal", axis=1) / n_draws
    rejections = {alpha: np.sum(p <= alpha, axis=0) for alpha in (0.05, 0.01, 1e-3)}
    return {alpha: max(one.var() / one.mean(), 1.0) for alpha, one in rejections.items()}


def windows(variants, tile_kb):
    """Number each variant's window."""
    tiles = (variants["pos"] - 1) // (1000 * tile_kb)
    return variants.groupby(["chrom", tiles], sort=False).ngroup().to_numpy()


def window_dispersion(genotypes, tile_kb, samples=np.s_[:], chromosomes=None):
    """Return the ``ld_dispersion`` of a scan in windows."""
    variants = genotypes.variants.reset_index(drop=True)
    if chromosomes is not None:
        variants = variants[variants["chrom"].astype(int).isin(chromosomes)]
    counts = np.asarray(genotypes)[samples][:, variants.index]
    return ld_dispersion(counts, windows(variants, tile_kb))


def _at(dispersion, alpha):
    """Dispersion falls with the level, so that of the next level up is safe."""
    return dispersion[min(level for level in dispersion if level >= alpha)]


def assert_finite(outcome, tests):
    """Draws count only their small p-values, so NaN would pass there for a conservative test."""
    assert np.isfinite([outcome.p[test] for test in tests]).all(), outcome


def _rejections(mean, dispersion):
    if dispersion == 1:
        return stats.poisson(mean)
    return stats.nbinom(mean / (dispersion - 1), 1 / dispersion)


def _allowed_rate(alpha):
    return 1.2 if alpha > 1e-4 else 1.5


def most_rejections(expected, alpha, dispersion=1.0):
    """The allowed rate, or in a short run what an exact test can reach by chance."""
    return max(_allowed_rate(alpha) * expected, _rejections(expected, dispersion).isf(CHANCE))


def assert_counts(counts, expected, label, dispersion=INDEPENDENT):
    """Bound one test's rejections. ``counts`` and ``expected`` are by level."""
    most, power = {}, 0.0
    for alpha, mean in expected.items():
        spread = _at(dispersion, alpha)
        most[alpha] = most_rejections(mean, alpha, spread)
        power = max(power, _rejections(2 * mean, spread).sf(most[alpha]))
    if not power >= POWER:
        raise TooFewTestsError(f"{label}: a twofold excess would fail with chance {power:.2f}")
    for alpha, mean in expected.items():
        count = counts[alpha]
        print(f"{label}; {alpha:g}; {count} rejected; {count / mean:.2f} of nominal")
        assert count <= most[alpha], f"{label}: {count} below {alpha:g}, for {mean:.1f} expected"


def assert_draws(rejections, expected, tests, label):
    """Bound independent draws, which ``rejections(alpha, n_draws)`` counts by test."""
    counts = {alpha: rejections(alpha, round(mean / alpha)) for alpha, mean in expected.items()}
    for test in tests:
        own = {alpha: by_test[test] for alpha, by_test in counts.items()}
        assert_counts(own, expected, f"{label}; {test}")


def assert_level(replicates, levels, label, *, n_finite, dispersion=INDEPENDENT, exact_least=1.0):
    """Bound one test's rejections in all replicates, and in each.

    Each replicate must have at least ``n_finite`` p-values. ``exact_least`` is the smallest p-value
    that theory gives the simulated input itself, which is no fault of the test.
    """
    replicates = [np.asarray(p, dtype=float) for p in replicates]
    sizes = np.array([np.isfinite(p).sum() for p in replicates])
    assert sizes.min() >= n_finite > 0, f"{label}: a replicate has {sizes.min()} finite p-values"
    counts = {alpha: np.array([np.sum(p < alpha) for p in replicates]) for alpha in levels}
    totals = {alpha: each.sum() for alpha, each in counts.items()}
    assert_counts(totals, {alpha: alpha * sizes.sum() for alpha in levels}, label, dispersion)
    for alpha, each in counts.items():
        means = _allowed_rate(alpha) * alpha * sizes
        most = _rejections(means, _at(dispersion, alpha)).isf(REPLICATE_CHANCE)
        worst = np.argmax(each - most)
        assert each[worst] <= most[worst], (
            f"{label}: replicate {worst} has {each[worst]} of {sizes[worst]} below {alpha:g}"
        )
    smallest = np.nanmin(np.concatenate(replicates))  # Bonferroni's bound holds under any LD.
    least = min(CHANCE / sizes.sum(), 0.99 * exact_least)
    assert smallest > least, f"{label}: a p-value is {smallest:.1e}"


def assert_levels(scans, label, levels=(0.05, 0.01, 1e-3, 1e-4), tests=COMMON_P_VALUES, **design):
    """Apply ``assert_level`` to each test of these result tables."""
    print(f"\n{label}: {sum(scan['p_omnibus'].count() for scan in scans):,} tests")
    for test in tests:
        assert_level([scan[f"p_{test}"] for scan in scans], levels, f"{label}; {test}", **design)


def assert_share(label, successes, rate, floor=0.0):
    """Fail on fewer successes than ``rate`` gives once in a thousand runs.

    A run of 200 or more must also reach the share ``floor``.
    """
    count, n = sum(successes), len(successes)
    print(f"\n{label}: {count} of {n}")
    least = max(stats.binom.ppf(1e-3, n, rate), floor * n if n >= 200 else 0)
    if not least > 0:
        raise TooFewTestsError(f"{label}: {n} replicates would pass without any success")
    assert count >= least, f"{label}: {count} of {n}"
