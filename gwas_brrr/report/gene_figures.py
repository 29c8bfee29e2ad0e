"""The figure of a significant gene in a scan of rare variants."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gwas_brrr.report import canvas
from gwas_brrr.report.signal_figures import draw_effects
from gwas_brrr.results.signals import GeneDetails, Signal
from gwas_brrr.shortening import short

_N_CATEGORIES = 4  # what fits the legend
_LINES = {"burden": "-", "pooled": ":", "threshold": "--"}


def gene(signal: Signal, traits: list[str]) -> Figure:
    """Plot the best mask's variants along the gene, beside the burden's effects."""
    details = signal.gene
    assert details is not None
    figure = Figure((canvas.WIDE, 3.5))
    main, pooled = (figure.add_axes((0.065, y, 0.44, h)) for y, h in ((0.24, 0.67), (0.13, 0.09)))
    variants = pd.DataFrame(
        {
            "at": np.array(details.positions) / 1e3,
            "height": -np.log10(np.array(details.p_values, dtype=float)),
            "size": 14 + 22 * np.log10(np.maximum(details.copies, 1)) ** 2 / 2,
            "category": _categories(details),
        }
    )
    kinds = variants.groupby("category")
    for (name, part), colour, marker in zip(kinds, canvas.PALETTE, canvas.MARKERS, strict=False):
        main.scatter(part["at"], part["height"], part["size"], colour, marker=marker, lw=0)
        main.plot([], [], marker, color=colour, ms=5, label=short(name, 16))
        pooled.vlines(part.loc[part["height"].isna(), "at"], 0, 1, color=colour, lw=0.8)
    if details.categories:
        main.legend(
            loc="lower left",
            bbox_to_anchor=(-0.02, 0.99),
            ncols=5,
            fontsize=8,
            handletextpad=0,
            columnspacing=0.8,
        )
    top = max(np.nan_to_num(variants["height"]).max(), -np.log10(details.threshold))
    top = _draw_levels(main, details, top)
    first, last = variants["at"].min(), variants["at"].max()
    margin = max(0.04 * (last - first), 0.01)
    span = first - margin, last + margin
    main.set(xlim=span, xticks=[], ylim=(-0.04 * top, 1.1 * top), ylabel="\u2212log10 p")
    main.yaxis.set_major_locator(MaxNLocator(4))
    if details.strongest:
        best = variants.iloc[int(np.nanargmax(variants["height"]))]
        canvas.label_points(main, [(best["at"], best["height"], details.strongest)], np.empty(0))
    chrom = short(signal.lead_region.chrom, 12)
    pooled.set(xlim=span, ylim=(-0.2, 1.2), xlabel=f"Position on chromosome {chrom} (kb)")
    pooled.set_yticks([0.5], ["pooled"], size=8)
    pooled.xaxis.set_major_locator(MaxNLocator(5))
    effects = details.joint or details.marginal
    draw_effects(figure, effects, signal.counts, traits, "Burden: SD per minor allele")
    return figure


def _categories(details: GeneDetails) -> list[str]:
    """Label each variant's annotation; all but the commonest are merged."""
    if not details.categories:
        return [""] * len(details.positions)
    named = set(pd.Series(details.categories).value_counts().index[:_N_CATEGORIES])
    return [name if name in named else "others" for name in details.categories]


def _draw_levels(axes: Axes, details: GeneDetails, top: float) -> float:
    """Draw and name a line for each test of several variants, and return the highest value."""
    levels = {
        "burden": details.p_burden,
        "pooled": details.p_pooled,
        "threshold": details.threshold,
    }
    heights = sorted((-np.log10(p), name) for name, p in levels.items() if p)
    top, lowest = max(top, heights[-1][0]), 0.0
    for height, name in heights:
        colour = canvas.GREY if name == "threshold" else canvas.INK
        axes.axhline(height, color=colour, ls=_LINES[name], lw=0.8)
        at = max(height, lowest)
        axes.text(1.01, at, name, size=8, va="center", transform=axes.get_yaxis_transform())
        lowest = at + 0.065 * top
    return float(top)
