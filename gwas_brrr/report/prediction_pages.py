"""The pages of ``fit`` and ``compare``."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gwas_brrr.arrays import Floats
from gwas_brrr.mixture.summary import WINDOW_SNPS
from gwas_brrr.predict.compare import Comparison
from gwas_brrr.predict.fit import FitResult
from gwas_brrr.predict.tuning import Search
from gwas_brrr.report import canvas
from gwas_brrr.report.canvas import label_points, single
from gwas_brrr.report.genome import along_genome
from gwas_brrr.report.page import Drawing, Page
from gwas_brrr.report.summaries import comparison_finding
from gwas_brrr.shortening import short_names

_MAX_NAMED = 60  # traits whose names fit under a wide figure
_N_LARGEST = 15  # windows in the table
_N_LABELS = 10


def fit_page(result: FitResult) -> Page:
    traits = result.model.traits
    figures = _grid_figures(result.searches)
    figures["r2"] = partial(_accuracy, result.table)
    if len(result.loadings):
        figures["loadings"] = partial(_loadings, result.loadings, traits)
    table = result.table.sort_values("r2", ascending=False)
    shown, largest = ["trait", "r2", "r2_se", "mse", "mse_mean"], None
    if findings := result.findings:
        shown.insert(3, "variance_explained")
        largest = findings.windows.nlargest(_N_LARGEST, "variance_explained")
        figures["genome"] = partial(_large_effects, findings.windows)
        figures["traces"] = partial(_traces, findings.traces)
        if len(traits) > 1:
            figures["correlations"] = partial(_correlations, findings.genetic_correlation, traits)
    content = {
        "finding": result.verdict,
        "about": result.model.about,
        "n_snps": len(result.model.variants),
        "table": table[shown],
        "diagnostics": result.diagnostics,
        "findings": findings,
        "largest": largest,
        "window_snps": WINDOW_SNPS,
    }
    return Page("fit.html", content, figures)


def comparison_page(result: Comparison, traits: list[str]) -> Page:
    table, pairs = result.table(), result.differences()
    leaders = [method for method in table["method"] if method != "mean"][:3]
    figures = _grid_figures(result.searches)
    figures["methods"] = partial(_ranking, result, list(table["method"]))
    if leaders:
        figures["r2"] = partial(
            _r2_by_trait, {name: result.r2_by_trait(name) for name in leaders}, traits
        )
    content = {
        "finding": comparison_finding(result),
        "table": table,
        "pairs": pairs[pairs["method"] == table["method"].iloc[0]],
        "n_folds": len(result.by_fold("mean")),
        "n_traits": len(traits),
        "n_predictable": int(result.predictable.sum()),
    }
    return Page("compare.html", content, figures)


def _grid_figures(searches: dict[str, Search]) -> dict[str, Drawing]:
    figures: dict[str, Drawing] = {}
    for name, search in searches.items():
        grid = pd.DataFrame(search.points).assign(error=search.relative_errors)
        if "snr" in grid and len(grid) > 1:
            figures[f"grid_{name}"] = partial(_grid, name, grid)
    return figures


def _grid(name: str, grid: pd.DataFrame) -> Figure:
    figure, axes = single(canvas.SMALL, 3.3, left=0.9)
    if grid["snr"].nunique() > 1:
        lines = grid.groupby("rank") if "rank" in grid else [("", grid)]
        for (rank, line), colour, marker in zip(
            lines, canvas.PALETTE, canvas.MARKERS, strict=False
        ):
            label = f"rank {rank!s}" if rank else "ridge"
            snrs = np.log10(line["snr"])
            axes.plot(snrs, line["error"], color=colour, marker=marker, ms=4, label=label)
        axes.set_xlabel("log10 SNR")
        axes.legend()
    else:
        axes.plot(grid["rank"], grid["error"], "o-", color=canvas.BLUE)
        axes.set(xlabel="Rank", xticks=grid["rank"])
    axes.axhline(1, color=canvas.GREY, ls="--", lw=0.8)
    # Overfitting at the far end would otherwise flatten the part that matters.
    best = grid["error"].min()
    reach = max(abs(1 - best), grid["error"].quantile(0.4) - best, 1e-4)
    axes.set(ylim=(min(best, 1) - 0.2 * reach, max(best, 1) + 0.4 * reach), title=name)
    axes.set_ylabel("Error relative to the mean")
    return figure


def _name_traits(figure: Figure, names: list[str], otherwise: str) -> None:
    axes = figure.axes[0]
    if len(names) <= _MAX_NAMED:
        axes.set_xticks(range(len(names)), short_names(names, 20), rotation=90, size=8)
    axes.set_xlabel("Trait" if len(names) <= _MAX_NAMED else otherwise)


def _room_for(names: list[str]) -> float:
    return 0.5 + (0.075 * min(max(map(len, names)), 20) if len(names) <= _MAX_NAMED else 0)


def _r2_by_trait(r2: dict[str, Floats], traits: list[str]) -> Figure:
    order = np.argsort(-np.nan_to_num(next(iter(r2.values()))))
    figure, axes = single(canvas.WIDE, 2.7 + _room_for(traits), 0.9, _room_for(traits))
    for (name, values), colour, marker in zip(
        r2.items(), canvas.PALETTE, canvas.MARKERS, strict=False
    ):
        axes.plot(values[order], marker, color=colour, ms=5, mfc="none", label=name)
    axes.axhline(0, color=canvas.GREY, ls="--", lw=0.8, label="predicting the mean")
    axes.set_ylabel("Held-out R\u00b2")
    axes.legend(loc=(0, 1.01), ncols=4)
    _name_traits(figure, [traits[trait] for trait in order], "Traits, best first")
    return figure


def _accuracy(table: pd.DataFrame) -> Figure:
    table = table.sort_values("r2", ascending=False)
    traits, places = table["trait"].tolist(), np.arange(len(table))
    figure, axes = single(canvas.WIDE, 2.7 + _room_for(traits), 0.9, _room_for(traits))
    size = 5 if len(traits) <= _MAX_NAMED else 2
    label = "held-out R\u00b2, \u00b1 one standard error"
    axes.errorbar(
        places,
        table["r2"],
        table["r2_se"],
        fmt="o",
        color=canvas.BLUE,
        ms=size,
        lw=0.8,
        label=label,
    )
    if (explained := table["variance_explained"]).notna().any():
        label = "variance that the SNPs explain"
        axes.plot(places, explained, "s", color=canvas.ORANGE, ms=size, mfc="none", label=label)
    axes.axhline(0, color=canvas.GREY, ls="--", lw=0.8, label="predicting the mean")
    axes.set_ylabel("Share of the variance")
    axes.legend(loc=(0, 1.01), ncols=3)
    _name_traits(figure, traits, "Traits, best first")
    return figure


def _large_effects(windows: pd.DataFrame) -> Figure:
    figure, axes = single(canvas.WIDE, 2.9)
    height = 100 * windows["variance_explained"].to_numpy()
    place = along_genome(axes, windows["chrom"], windows["pos"].to_numpy(dtype=float), height)
    axes.set(ylim=(0, 1.12 * height.max() or 1), ylabel="% of a trait's variance")
    best = np.argsort(-height)[:_N_LABELS]
    points = [(place[row], height[row], windows["trait"].iloc[row]) for row in best]
    label_points(axes, points, np.column_stack([place, height])[best])
    return figure


def _correlations(correlation: Floats, traits: list[str]) -> Figure:
    from scipy.cluster.hierarchy import leaves_list, linkage

    distances = np.maximum(1 - correlation[np.triu_indices(len(traits), 1)], 0)
    order = leaves_list(linkage(distances, "average"))
    names, room = [traits[trait] for trait in order], _room_for(traits) + 0.1
    side = float(np.clip(0.16 * len(names), 2.5, 7))
    figure, axes = single(canvas.WIDE, side + room + 0.35, room, room, canvas.WIDE - side - room)
    image = axes.imshow(
        correlation[np.ix_(order, order)], "RdBu_r", vmin=-1, vmax=1, interpolation="none"
    )
    _name_traits(figure, names, "Traits, with similar ones together")
    if len(names) <= _MAX_NAMED:
        axes.set_yticks(range(len(names)), short_names(names, 20), size=8)
    bar = axes.inset_axes((1 + 0.2 / side, 0, 0.15 / side, 1))
    figure.colorbar(image, bar, label="Genetic correlation")
    return figure


def _traces(traces: Floats) -> Figure:
    figure, axes = single(canvas.WIDE, 2.2, left=0.9)
    axes.set_prop_cycle(color=canvas.PALETTE)
    axes.plot(np.arange(1, traces.shape[1] + 1), traces.T, lw=0.8)
    axes.set(xlabel="Kept sweep", ylabel="Variance explained")
    return figure


def _loadings(loadings: Floats, traits: list[str]) -> Figure:
    figure, axes = single(canvas.WIDE, 2 + _room_for(traits), 0.9, _room_for(traits))
    reach = np.abs(loadings).max()
    image = axes.imshow(
        loadings, "RdBu_r", aspect="auto", vmin=-reach, vmax=reach, interpolation="none"
    )
    axes.set_yticks(range(len(loadings)), [str(number + 1) for number in range(len(loadings))])
    axes.set_ylabel("Pattern")
    _name_traits(figure, traits, "Traits, in the table's order")
    figure.colorbar(image, ax=axes, label="Loading (trait SD)", fraction=0.08, pad=0.02)
    return figure


def _ranking(result: Comparison, methods: list[str]) -> Figure:
    figure, axes = single(canvas.WIDE, 1.2 + 0.28 * len(methods), left=1.5)
    for row, method in enumerate(methods):
        folds = result.by_fold(method)
        label = "" if row else "one fold"
        axes.plot(folds, [-row] * len(folds), ".", color=canvas.GREY, label=label)
    pooled, rows = result.table(), -np.arange(len(methods))
    label = "all folds, \u00b1 one SD"
    axes.errorbar(
        pooled["mse"], rows, xerr=pooled["mse_sd"], fmt="D", color=canvas.BLUE, label=label
    )
    axes.axvline(1, color=canvas.GREY, ls="--", lw=0.8)
    axes.set_yticks(rows, methods)
    axes.set(
        xlabel="Held-out error relative to the mean; lower is better", ylim=(rows[-1] - 0.6, 0.6)
    )
    axes.legend(loc=(0, 1.01), ncols=2)
    return figure
