"""Planted SNPs come out as signals. The truth is what was planted.

A stretch has only 12 windows, so its threshold is 0.004, and a few percent of stretches have a
further signal by chance. The rates are those of docs/validation.md. The two that depend much on the
pattern of LD take the real one in the short form too.
"""

import numpy as np
import pytest

from tests.support.nulls import assert_share
from tests.support.planted import SPACING, WINDOW, Stretches, findings, traits_of

pytestmark = pytest.mark.statistical


@pytest.mark.slow
@pytest.mark.parametrize("strength", [80, 600])
def test_one_snp_is_one_signal_whose_credible_set_holds_it(shared_if_full, full, strength):
    stretches = Stretches(shared_if_full)
    rng, is_one, is_covered, sizes = np.random.default_rng(1), [], [], []
    for _ in range(400 if full else 40):
        counts = stretches.draw(rng)
        snp = int(rng.integers(counts.shape[1]))
        signals = findings(counts, traits_of(rng, counts, {snp: strength})).signals
        credible = signals["credible_snps"][0].split(",")
        is_one.append(len(signals) == 1), is_covered.append(f"rs{snp}" in credible)
        sizes.append(len(credible))
    assert_share(f"strength {strength}: one signal", is_one, 0.96, floor=0.95)
    assert_share(f"covered, by a median of {np.median(sizes):g} SNPs", is_covered, 0.99)
    assert np.median(sizes) <= (3 if strength == 80 else 2)


@pytest.mark.slow
@pytest.mark.parametrize(("is_masked", "rate"), [(False, 0.97), (True, 0.59)])
def test_three_snps_are_three_signals_though_two_are_close(request, full, is_masked, rate):
    """The close two are at most 12 SNPs apart, with an r-squared from 0.05 to 0.4.

    Where their LD makes their effects cancel in part, one other SNP often explains both.
    """
    stretches = Stretches(request.getfixturevalue("shared" if is_masked else "shared_if_full"))
    rng, is_three = np.random.default_rng(2), []
    while len(is_three) < (200 if full else 20):
        counts, first = stretches.draw(rng), int(rng.integers(40, 80))
        second, far = first + int(rng.integers(1, 13)), int(rng.integers(200, 300))
        r = np.corrcoef(counts[:, first], counts[:, second])[0, 1]
        if 0.05 < r**2 < 0.4:
            strengths = {first: 250, second: 250 * np.sign(-r if is_masked else r), far: 250}
            leads = (
                findings(counts, traits_of(rng, counts, strengths)).signals["lead_pos"] / SPACING
            )
            is_three.append([(leads < 150).sum(), (leads > 150).sum()] == [2, 1])
    assert_share(f"three signals, masked {is_masked}", is_three, rate)


@pytest.mark.slow
def test_a_gene_with_many_weak_snps_is_one_signal(shared, full):
    """Ten SNPs of one window. Its lead SNP alone leaves it significant in many replicates."""
    stretches = Stretches(shared)
    rng, is_one, is_left = np.random.default_rng(3), [], []
    for _ in range(200 if full else 25):
        counts = stretches.draw(rng)
        snps = 5 * WINDOW + rng.choice(WINDOW, 10, replace=False)
        traits = traits_of(rng, counts, dict(zip(snps, rng.choice([-12, 12], 10), strict=True)))
        signals = findings(counts, traits).signals
        if len(signals):
            given = findings(counts, traits, condition=signals["lead_snp"][0]).signals
            is_one.append(len(signals) == 1), is_left.append(len(given) > 0)
    print(f"\nstill significant given the lead SNP: {sum(is_left)} of {len(is_left)}")
    assert np.mean(is_left) > 0.3
    assert_share("one signal", is_one, 0.86)
