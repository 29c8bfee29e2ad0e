"""The paper's simulation: who wins where, as a share of the true model's gain."""

import pandas as pd
import pytest

from tests.experiments.paper_simulation import shares_of_true_gain
from tests.experiments.power_table import power_table

pytestmark = pytest.mark.statistical


@pytest.mark.slow
def test_latent_noise_at_its_default_grid_beats_ridge_where_the_noise_is_latent(full):
    flags = {} if full else {"iterations": 300, "rank": 5}
    for n_samples in (500, 2000) if full else (2000,):
        seeds = range(100, 120 if full else 104)
        shares = pd.DataFrame(
            shares_of_true_gain(n_samples, 1, s, ["latent", "ridge"], **flags) for s in seeds
        )
        gap = shares["latent"] - shares["ridge"]
        print(f"\nN = {n_samples}: {shares.mean().round(3).to_dict()}")
        print(f"gap {gap.mean():.3f}, standard error {gap.sem():.3f}")
        assert gap.mean() > 0


def test_independent_noise_wins_where_it_is_true_and_auto_follows():
    methods = ["latent", "independent", "ridge", "auto"]
    shares = shares_of_true_gain(500, 0, 100, methods, rank=3, hidden_rank=3, iterations=400)
    assert shares["independent"] > max(shares["latent"], shares["ridge"]) + 0.2
    assert shares["auto"] > shares["independent"] - 0.05


@pytest.mark.slow
def test_the_power_experiment_shows_each_tests_strength(shared):
    data = shared / "data"
    table = power_table(data / "human_ld/geno", data / "nmr/correlation.tsv", 1500, 4)
    assert table["brrr"].iloc[:2].sum() > table["cca"].iloc[:2].sum()
    assert table["cca"].iloc[-1] > table["brrr"].iloc[-1]
