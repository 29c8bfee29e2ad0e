"""Figures of a scan's independent signals."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import leaves_list, linkage

from gwas_brrr.report import canvas
from gwas_brrr.results.signals import Signal, TraitEffects
from gwas_brrr.results.table import places
from gwas_brrr.shortening import short, short_names

MAX_SIGNALS, MAX_TRAITS = 40, 60  # in the heatmap
_N_EFFECTS, _GENE_ROWS = 12, 4
_LINEAR_Z = 15  # Beyond it, one strong signal would leave the others pale.
_LD_COLOURS = ListedColormap([canvas.GREY, canvas.SKY, canvas.GREEN, canvas.ORANGE, canvas.RED])


def heatmap(signals: list[Signal], traits: list[str]) -> Figure:
    """Draw the lead SNPs' joint z-scores, with traits that they move alike side by side."""
    z = np.array([signal.effects.z_scores for signal in signals[:MAX_SIGNALS]])
    # Each signal counts alike, so that the strongest does not choose and order the traits alone.
    profiles = z / np.maximum(np.abs(z).max(axis=1, keepdims=True), 1e-9)
    shown = np.sort(np.argsort(-np.abs(profiles).max(axis=0), kind="stable")[:MAX_TRAITS])
    if len(shown) > 2:
        shown = shown[leaves_list(linkage(profiles[:, shown].T, "average", optimal_ordering=True))]
    names = np.array(short_names(traits, 22))[shown].tolist()
    below, rows = 0.25 + 0.065 * max(map(len, names)), max(0.19 * len(z), 0.9)
    height, width = rows + below + 0.15, min(0.4 * len(shown), 7.4)
    figure = Figure((canvas.WIDE, height))
    axes = figure.add_axes((0.17, below / height, width / canvas.WIDE, rows / height))
    top = max(np.abs(z).max(), 5)
    scale = SymLogNorm(5, 1, -top, top) if top > _LINEAR_Z else Normalize(-top, top)
    cells = axes.imshow(z[:, shown], cmap="RdBu_r", norm=scale, aspect="auto", interpolation="none")
    axes.set_xticks(range(len(shown)), names, rotation=90, size=7.5)
    labels = [f"{n}: {short(one.lead_snp, 18)}" for n, one in enumerate(signals[:MAX_SIGNALS], 1)]
    axes.set_yticks(range(len(z)), labels, size=8)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    bar = min(rows, 1.6)
    place = 0.185 + width / canvas.WIDE, (below + rows - bar) / height, 0.012, bar / height
    ticks = [-int(top), *([-5, 0, 5] if top > _LINEAR_Z else [0]), int(top)]
    key = figure.colorbar(cells, figure.add_axes(place), ticks=ticks, format="%d", label="z")
    key.minorticks_off()
    return figure


def locus(signal: Signal, regions: pd.DataFrame, traits: list[str]) -> Figure:
    """Draw a locus plot with ``regions`` beneath, beside a forest plot of the lead's effects."""
    assert signal.plot is not None
    figure = Figure((canvas.WIDE, 3.5))
    snps, genes = (
        figure.add_axes((0.065, at, 0.5, size)) for at, size in ((0.34, 0.57), (0.13, 0.2))
    )
    megabases, heights, r2 = (np.array(values) for values in signal.plot)
    megabases = megabases / 1e6
    order, bins = np.argsort(r2), BoundaryNorm(np.linspace(0, 1.001, 6), 5)
    points = snps.scatter(
        megabases[order], heights[order], 20, r2[order], cmap=_LD_COLOURS, norm=bins
    )
    snps.plot(megabases[0], heights[0], "D", color=canvas.PURPLE, mec=canvas.INK, ms=7)
    lead = signal.lead_region
    left, right = min(megabases.min(), lead.start / 1e6), max(megabases.max(), lead.end / 1e6)
    margin = max(0.04 * (right - left), 1e-5)
    span = left - margin, right + margin
    title = f"\u25c6 {short(signal.lead_snp, 30)}"
    snps.set(xlim=span, xticks=[], ylabel="log10 Bayes factor", title=title)
    snps.yaxis.set_major_locator(MaxNLocator(4))
    key = figure.add_axes((0.43, 0.925, 0.125, 0.025))
    figure.colorbar(points, key, orientation="horizontal", ticks=[0, 0.4, 0.8], ticklocation="top")
    key.tick_params(labelsize=7, length=2, pad=1)
    figure.text(0.42, 0.925, "r\u00b2 with the lead", size=8, ha="right")
    genes.set(xlim=span, xlabel=f"Position on chromosome {short(lead.chrom, 12)} (Mb)")
    _draw_regions(genes, regions, lead.region, span)
    unit = f"{'Effect' if signal.by_cohort else 'SD'} per copy of {short(signal.effect_allele, 8)}"
    draw_effects(figure, signal.effects, signal.counts, traits, unit)
    return figure


def _draw_regions(axes: Axes, regions: pd.DataFrame, lead: str, span: tuple[float, float]) -> None:
    """Draw each region, the lead first, in the first row where it meets no other."""
    inside = regions[(regions["end"] >= 1e6 * span[0]) & (regions["start"] <= 1e6 * span[1])]
    rows: list[list[tuple[float, float]]] = [[] for _ in range(_GENE_ROWS)]
    letter = (span[1] - span[0]) / 85
    ordered = inside.sort_values("region", key=lambda names: names != lead, kind="stable")
    for place in places(ordered.head(200)):
        name = place.region
        start, end = max(place.start / 1e6, span[0]), min(place.end / 1e6, span[1])
        text = "" if place.is_window else short(name, 18)
        half = letter * (len(text) + 1) / 2 if text else 0
        middle = min(max((start + end) / 2, span[0] + half), span[1] - half)
        low, high = min(start, middle - half), max(end, middle + half)
        for row, taken in enumerate(rows):
            if all(high + letter / 4 < begin or stop < low - letter / 4 for begin, stop in taken):
                taken.append((low, high))
                colour = canvas.INK if name == lead else canvas.GREY
                axes.plot(
                    [start, end], [-row] * 2, color=colour, lw=2.5, solid_capstyle="projecting"
                )
                axes.text(middle, 0.13 - row, text, size=7, ha="center", va="bottom")
                break
    axes.set(ylim=(0.5 - max(sum(map(bool, rows)), 2), 1.0), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def draw_effects(
    figure: Figure, effects: TraitEffects, counts: list[int] | None, traits: list[str], unit: str
) -> None:
    """Draw a forest plot of the strongest effects, with each trait's samples, on the right."""
    axes = figure.add_axes((0.76, 0.13, 0.17, 0.78))
    shown = np.argsort(-np.abs(effects.z_scores), kind="stable")[:_N_EFFECTS]
    betas, errors = np.array(effects.betas)[shown], np.array(effects.errors)[shown]
    rows = -np.arange(len(shown))
    axes.axvline(0, color=canvas.GREY, lw=0.8)
    axes.errorbar(betas, rows, xerr=1.96 * errors, fmt="o", color=canvas.BLUE, ms=3.5, lw=1.2)
    axes.set_yticks(rows, np.array(short_names(traits, 26))[shown], size=8)
    axes.set(ylim=(rows[-1] - 0.7, 0.7), xlabel=unit)
    axes.set_title(f"{'Joint effects' if counts else 'Effects'}, 95% intervals", loc="right")
    axes.xaxis.set_major_locator(MaxNLocator(3))
    if counts:
        beside = axes.get_yaxis_transform()
        for row, trait in zip(rows.tolist(), shown, strict=True):
            axes.text(
                1.38, row, f"{counts[trait]:,}", size=8, ha="right", va="center", transform=beside
            )
        axes.text(1.38, 1.02, "n", size=9, ha="right", va="bottom", transform=axes.transAxes)
