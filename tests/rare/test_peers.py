"""The p-values that MultiSTAAR's and MultiSKAT's vignettes print for their simulated examples."""

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

import gwas_brrr
from gwas_brrr.stats.forms import QuadraticForm
from gwas_brrr.stats.tails import chi_square_sum_tail
from tests.support.data import read_tsv
from tests.support.exomes import fitted


@pytest.mark.parametrize(("weights", "name"), [("1,25", "Burden_1_25"), ("flat", "Burden_1_1")])
def test_the_burden_is_multistaars(shared, weights, name):
    folder = shared / "data/rare_peers/multistaar"
    printed = read_tsv(folder / "expected.tsv", index_col=0).loc[name, "p_vignette"]
    files = gwas_brrr.read_plink(folder / "example"), folder / "example.pheno.tsv"
    options = {"regions": folder / "example.regions.txt", "covar": folder / "example.covar.tsv"}
    options |= {"rare": True, "max_maf": 0.05, "weights": weights, "transform": "none"}
    ours = gwas_brrr.scan(*files, permutations=0, **options)["p_burden"][0]
    (region,), source, suite = fitted(*files, **options)
    mask = source.read(region).statistics
    canonical = suite.test("cca", mask.burden()).p
    print(f"{name}: printed {printed:.3g}, p_burden {ours:.3g}, its cca part {canonical:.3g}")
    assert 1 / 3 < ours / printed < 3
    # An F test against their chi-square.
    assert canonical == pytest.approx(printed, rel=0.05, abs=0)


@pytest.mark.parametrize(("weights", "name"), [("1,25", "Beta(1,25)"), ("flat", "Beta(1,1)")])
def test_with_phc_weights_the_score_is_multiskats_and_the_tail_is_exact(shared, weights, name):
    """PhC weighs each direction of the variants by its eigenvalue, and whitened traits alike.

    This far out MultiSKAT prints Liu's approximation, a chi-square of the same kurtosis.
    """
    folder = shared / "data/rare_peers/multiskat"
    printed = read_tsv(folder / "expected.tsv", index_col=[0, 1]).loc[("PhC", name), "p_vignette"]
    files = gwas_brrr.read_plink(folder / "example"), folder / "example.pheno.tsv"
    options = {"rare": True, "max_maf": 0.5, "pool_mac": 0, "weights": weights, "transform": "none"}
    (region,), source, _ = fitted(*files, regions=folder / "example.regions.txt", **options)
    mask = source.read(region).statistics
    phc = np.outer(mask.eigenvalues, np.ones(5))
    form = QuadraticForm(lambda u: phc * u, phc, mask.dofs, source.traits.dof)
    score = float(form.score(mask.projected))
    ours, plain = form.tail(score), chi_square_sum_tail(phc.ravel(), np.ones(phc.size), score)
    second, fourth = np.sum(phc**2), np.sum(phc**4)
    dof = second**2 / fourth
    liu = stats.chi2.sf((score - phc.sum()) * np.sqrt(dof / second) + dof, dof)
    exact = exact_tail(phc.ravel(), score)
    print(f"PhC, {name}: printed {printed:.3g}, Liu {liu:.3g}, ours {ours:.3g}, exact {exact:.3g}")
    assert liu == pytest.approx(printed, rel=0.01, abs=0)
    assert plain == pytest.approx(exact, rel=0.05, abs=0)
    assert np.log(ours) == pytest.approx(np.log(exact), rel=0.01)


def exact_tail(weights, score):
    """P(sum of weights x chi-square(1) > score), by inverting its Laplace transform."""
    score, weights = score / weights.max(), weights / weights.max()
    point = optimize.brentq(lambda s: np.sum(weights / (1 - 2 * s * weights)) - score, 0, 0.4999)

    def integrand(t):
        s = point + (0.5 + 1j) * float(t)  # A ray that leans to the right, along which it decays.
        logs = -np.log(1 - 2 * s * weights).sum() / 2 - (s - point) * score
        return (np.exp(logs) / s * (0.5 + 1j)).imag

    return float(mpmath.quad(integrand, [0, 0.01, 0.1, 1, 10])) / np.pi * np.exp(-point * score)
