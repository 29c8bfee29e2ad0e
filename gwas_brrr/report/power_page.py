"""The page of ``power``."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gwas_brrr.defaults import P_VALUE_METHODS
from gwas_brrr.power_experiment.run import PowerResult, Trial
from gwas_brrr.report import canvas
from gwas_brrr.report.canvas import single
from gwas_brrr.report.page import Drawing, Page

_MAX_REGIONS = 10
_LEVEL = 0.05


def power_page(result: PowerResult) -> Page:
    table = result.table
    tested = table[table["n_perm"] > 0]
    # Nulls and traces are drawn for the first draw of the largest sample.
    largest = tested[tested["n_samples"] == tested["n_samples"].max()]
    largest = largest.drop_duplicates(["region", "method"])
    figures: dict[str, Drawing] = {}
    sections = []
    for number, region in enumerate(largest["region"].unique()[:_MAX_REGIONS], 1):
        runs = largest[largest["region"] == region]
        trials = dict(zip(runs["method"], (result.trials[row] for row in runs.index), strict=True))
        figures[f"nulls_{number}"] = partial(_nulls, trials)
        curves = tested[tested["region"] == region]
        if curves["n_samples"].nunique() > 1:
            figures[f"power_{number}"] = partial(_power_curves, curves)
        traced = [method for method, trial in trials.items() if trial.trace is not None]
        for method in traced:
            draw = partial(_traces, method, trials[method], result.burn_in)
            figures[f"trace_{number}_{method}"] = draw
        sections.append({"region": region, "number": number, "traced": traced})
    content = {
        "finding": _finding(largest),
        "shaped": result.by_method(),
        "table": table,
        "sections": sections,
        "n_left_out": largest["region"].nunique() - len(sections),
        "n_perm": int(table["n_perm"].max()),
        "heritabilities": result.heritabilities,
    }
    return Page("power.html", content, figures)


def _finding(largest: pd.DataFrame) -> str:
    if largest.empty:
        return "No region could be tested."
    found = largest[largest["p_perm"] <= _LEVEL].groupby("region", sort=False)["method"]
    verdicts = [f"{region} by {', '.join(methods)}" for region, methods in found]
    named = "; ".join(verdicts if len(verdicts) <= 5 else [*verdicts[:5], "and more"])
    return (
        f"In {largest['n_samples'].max():,} samples, {len(verdicts)} of "
        f"{largest['region'].nunique()} region(s) reach a permutation p-value of {_LEVEL}"
        f"{': ' if verdicts else ''}{named}."
    )


def _nulls(trials: dict[str, Trial]) -> Figure:
    figure = Figure((canvas.WIDE, 2.5))
    n_slots = max(len(trials), 3)
    for slot, (method, trial) in enumerate(trials.items()):
        axes = figure.add_axes((0.06 + slot * 0.95 / n_slots, 0.2, 0.75 / n_slots, 0.66))
        is_p = method in P_VALUE_METHODS
        scores = -np.log10(trial.scores) if is_p else 100 * trial.scores
        axes.hist(scores[1:], bins=30, range=(scores.min(), scores.max()), color=canvas.GREY)
        axes.axvline(scores[0], color=canvas.RED)
        axes.set(title=method, xlabel="-log10 p" if is_p else "PTVE (%)")
        axes.set_ylabel("" if slot else "Permutations")
        axes.locator_params(nbins=3)
    return figure


def _power_curves(rows: pd.DataFrame) -> Figure:
    figure, axes = single(canvas.SMALL, 3.2, right=1.3)
    for number, (method, runs) in enumerate(rows.groupby("method", sort=False)):
        means = runs.groupby("n_samples")["power"].mean()
        colour = canvas.PALETTE[number % len(canvas.PALETTE)]
        marker, size = canvas.MARKERS[number], max(9 - number, 3)
        axes.plot(means.index, means, c=colour, marker=marker, ms=size, mfc="none", label=method)
    axes.set(xlabel="Samples", ylabel="Power", ylim=(-0.04, 1.04), title="Power by sample size")
    axes.legend(loc=(1.02, 0.2))
    return figure


def _traces(method: str, trial: Trial, burn_in: int) -> Figure:
    assert trial.trace is not None
    figure, axes = single(canvas.SMALL, 3.2, left=0.8)
    axes.axvspan(0, burn_in, color="#F0F2F4")
    axes.plot(100 * trial.trace.T, color=canvas.BLUE, lw=0.4, alpha=0.35, rasterized=True)
    axes.axhline(100 * trial.scores[0], color=canvas.INK, lw=1)
    axes.axhline(100 * np.quantile(trial.scores[1:], 1 - _LEVEL), color=canvas.RED, ls="--")
    axes.set(xlabel="Iteration", ylabel="PTVE (%)", ylim=(0, None), title=f"Chains of {method}")
    return figure
