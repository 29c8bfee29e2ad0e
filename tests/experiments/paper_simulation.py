"""The paper's simulation: prediction as the noise moves from independent (0) to latent (1).

python -m tests.experiments.paper_simulation --figure docs/images/paper_simulation.png
"""

import argparse
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gwas_brrr.options.prediction import PredictionRequest
from gwas_brrr.predict.compare import compare_methods
from gwas_brrr.predict.folds import Fold, random_folds
from gwas_brrr.predict.training import Dataset
from gwas_brrr.report import canvas
from gwas_brrr.simulate.designs import PAPER_RANK, PAPER_SNPS, PAPER_TRAITS, paper_design

METHODS = ("latent", "independent", "none", "correlated", "ridge", "auto")
BLEND = ("latent", "independent", "none", "ridge")  # auto without the mixture
N_TEST = 15_000


def shares_of_true_gain(n_samples, alpha, seed, methods=METHODS, **flags):
    """Each method's fall in test error from the mean's, as a share of the true effects' fall."""
    simulation = paper_design(n_samples + N_TEST, PAPER_TRAITS, PAPER_SNPS, alpha, seed)
    x, y = simulation.genome.counts(0).T.astype(float), simulation.traits.to_numpy()
    dataset, split = Dataset.plain(x, y), (np.arange(n_samples), np.arange(n_samples, len(x)))
    request = PredictionRequest.from_flags({"seed": seed, **flags})
    result = compare_methods(
        dataset, ["mean", *methods], request, [split], random_folds(5, seed), 1, auto_parts=BLEND
    )
    errors = {name: values.sum() for name, values in result.errors.items()}
    truth = (x[n_samples:] - x[:n_samples].mean(axis=0)) @ simulation.truth.iloc[:, 2:].to_numpy()
    least = (
        Fold.build(dataset, split, False).errors(truth / y[:n_samples].std(axis=0, ddof=1)).sum()
    )
    return {name: (errors["mean"] - errors[name]) / (errors["mean"] - least) for name in methods}


def draw(results, path):
    with canvas.style():
        figure = Figure((9, 3.6), layout="constrained")
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (n_samples, rows) in zip(panels, results.groupby("n_samples"), strict=True):
            groups = rows.groupby("alpha")
            for name, colour, marker in zip(METHODS, canvas.PALETTE, canvas.MARKERS, strict=False):
                means, errors = groups[name].mean(), groups[name].sem()
                axes.errorbar(
                    means.index, means, errors, color=colour, marker=marker, ms=4, label=name
                )
            axes.set(
                title=f"N = {n_samples:,}, simulated",
                xlabel="alpha (0 independent noise, 1 latent)",
            )
        panels[0].set(ylabel="Share of the true model's gain", ylim=(0, 1))
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--figure", default="paper_simulation.png")
    arguments = parser.parse_args()
    # The paper gives every method the true rank.
    known = {"rank": PAPER_RANK, "hidden_rank": PAPER_RANK}
    grid = product((500, 2000), np.linspace(0, 1, 11).round(1), range(arguments.replicates))
    results = pd.DataFrame(
        {"n_samples": n, "alpha": alpha, **shares_of_true_gain(n, alpha, seed, **known)}
        for n, alpha, seed in grid
    )
    print(results.groupby(["n_samples", "alpha"]).mean().round(3).to_string())
    draw(results, arguments.figure)
