"""The page of ``predict --pheno``."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gwas_brrr.arrays import Floats
from gwas_brrr.report import canvas
from gwas_brrr.report.canvas import label_points, single
from gwas_brrr.report.page import Drawing, Page
from gwas_brrr.report.summaries import accuracy_finding
from gwas_brrr.scores.evaluation import EVERYONE, Evaluation
from gwas_brrr.shortening import short_names

_N_PANELS = 12
_ACROSS = 4
_N_LABELS = 12
_MAX_GROUPS = 20  # More are likely families, whose names a report must not show.


def accuracy_page(result: Evaluation) -> Page:
    table, validation = result.overall.drop(columns="group"), result.model.validation
    figures: dict[str, Drawing] = {}
    if validation:
        trained = dict(zip(result.model.traits, validation.squared_correlations, strict=True))
        table = table.assign(r2_training=table["trait"].map(trained))
        figures["transfer"] = partial(_transfer, table.dropna())
    # By training accuracy where it is known, so that the panels are not picked for their looks.
    ranked = table.sort_values("r2_training" if validation else "r2", ascending=False)["trait"]
    if shown := [trait for trait in ranked if trait in result.deciles][:_N_PANELS]:
        figures["deciles"] = partial(_deciles, {trait: result.deciles[trait] for trait in shown})
    groups = result.table[result.table["group"] != EVERYONE].dropna()
    is_named = str(result.group_by).upper() != "FID"
    if is_named and 0 < groups["group"].nunique() <= _MAX_GROUPS:
        figures["groups"] = partial(_groups, groups)
    content = {
        "finding": accuracy_finding(result),
        "result": result,
        "table": table.sort_values("r2", ascending=False),
        "is_ranked": bool(result.model.quantiles),
    }
    return Page("accuracy.html", content, figures)


def _transfer(table: pd.DataFrame) -> Figure:
    figure, axes = single(canvas.WIDE, 4.2)
    x, y = table["r2_training"].to_numpy(), table["r2"].to_numpy()
    reach = np.maximum([y - table["r2_low"], table["r2_high"] - y], 0)
    axes.errorbar(x, y, reach, fmt="o", color=canvas.BLUE, ecolor=canvas.GREY, ms=4, lw=0.8)
    axes.axline((0, 0), slope=1, color=canvas.GREY, ls="--", lw=0.8)
    axes.set(xlabel="r\u00b2 in the training cohort's held-out samples", ylabel="r\u00b2 here")
    axes.set(xlim=(0, 1.1 * x.max(initial=0.01)), ylim=(0, None))
    best = np.argsort(-x)[:_N_LABELS]
    points = [(x[row], y[row], table["trait"].iloc[row]) for row in best]
    label_points(axes, points, np.column_stack([x, y]))
    return figure


def _deciles(by_trait: dict[str, Floats]) -> Figure:
    n_rows = -(-len(by_trait) // _ACROSS)
    figure = Figure((canvas.WIDE, 0.3 + 2.1 * n_rows), layout="constrained")
    titled = zip(short_names(by_trait, 28), by_trait.values(), strict=True)
    for number, (title, (predicted, observed, errors)) in enumerate(titled, 1):
        axes = figure.add_subplot(n_rows, _ACROSS, number, title=title)
        axes.errorbar(predicted, observed, 1.96 * errors, fmt="o", color=canvas.BLUE, ms=3, lw=0.8)
        axes.axline((0, 0), slope=1, color=canvas.GREY, ls="--", lw=0.8)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(3))
            axis.set_major_formatter("{x:.3g}")  # A common factor would cover the title.
    figure.supxlabel("Mean prediction in each decile", size=9)
    figure.supylabel("Mean observation", size=9)
    return figure


def _groups(table: pd.DataFrame) -> Figure:
    groups = list(table.groupby("group"))
    figure, axes = single(canvas.WIDE, 1.3 + 0.3 * len(groups), left=2.2)
    for row, (_, rows) in enumerate(groups):
        labels = ("", "") if row else ("one trait", "mean of the traits")
        axes.plot(rows["r2"], [-row] * len(rows), ".", color=canvas.GREY, label=labels[0])
        axes.plot(rows["r2"].mean(), -row, "D", color=canvas.BLUE, label=labels[1])
    sizes = table.groupby("group")["n"].max()
    named = zip(short_names(sizes.index, 20), sizes, strict=True)
    names = [f"{name} (n = {size:,})" for name, size in named]
    axes.set_yticks(-np.arange(len(groups)), names)
    axes.set(xlabel="r\u00b2", xlim=(0, None), ylim=(0.4 - len(groups), 0.6))
    axes.legend(loc=(0, 1.01), ncols=2)
    return figure
