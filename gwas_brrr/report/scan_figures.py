"""Figures of a scan."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv

from gwas_brrr.report import canvas
from gwas_brrr.report.canvas import label_points, single
from gwas_brrr.report.genome import along_genome
from gwas_brrr.results.effects import RegionEffects
from gwas_brrr.results.inflation import inflation_factor
from gwas_brrr.results.variants import VariantSummary
from gwas_brrr.shortening import short, short_names
from gwas_brrr.stats.registry import P_VALUES

_N_LABELS = 12
_N_TRAITS = 10
_LINEAR_HEIGHT = 100  # in -log10 p; with a higher peak, the axis turns logarithmic
_LOGARITHMIC_FROM = 10


def manhattan(
    tested: pd.DataFrame, test: str, threshold: float, labels: "pd.Series[str]"
) -> Figure:
    """Draw a Manhattan plot, labelling the significant rows that ``labels`` names."""
    figure, axes = single(canvas.WIDE, 2.9)
    height = -np.log10(tested[f"p_{test}"].to_numpy())
    middles = (tested["start"] + tested["end"]).to_numpy() / 2
    place, is_hit = (
        along_genome(axes, tested["chrom"], middles, height),
        height > -np.log10(threshold),
    )
    axes.plot(place[is_hit], height[is_hit], "D", color=canvas.RED, ms=4, rasterized=True)
    axes.axhline(-np.log10(threshold), color=canvas.RED, lw=0.8, ls="--")
    top = 1.12 * max(height.max(), -np.log10(threshold))
    axes.set(ylim=(0, top), ylabel=f"-log10 p_{test}")
    names = labels.reindex(tested.index).to_numpy()
    best = [row for row in np.argsort(-height) if is_hit[row] and not pd.isna(names[row])]
    points = [(place[row], height[row], names[row]) for row in best[:_N_LABELS]]
    label_points(axes, points, np.column_stack([place, height])[is_hit])
    return figure


def variant_manhattan(summary: VariantSummary, threshold: float) -> Figure:
    """Draw the variants' Manhattan plot, and label each chromosome's best if it is significant."""
    figure, axes = single(canvas.WIDE, 2.9)
    peaks = sorted(summary.peaks.items(), key=lambda peak: -peak[1][0])
    exact = [(chrom, position, height) for chrom, (height, position, _) in peaks]
    cells = summary.points()
    highest = cells["chrom"].map({chrom: height for chrom, _, height in exact})
    cells = cells.assign(height=np.minimum(cells["height"], highest))
    points = pd.concat([pd.DataFrame(exact, columns=cells.columns), cells])
    height, line = points["height"].to_numpy(), -np.log10(threshold)
    place = along_genome(axes, points["chrom"], points["pos"].to_numpy(float), height)
    is_hit = height > line
    axes.plot(place[is_hit], height[is_hit], ".", color=canvas.RED, ms=5, rasterized=True)
    axes.axhline(line, color=canvas.RED, lw=0.8, ls="--")
    top = max(height.max(), line)
    if top > _LINEAR_HEIGHT:  # One enormous peak would flatten all others.
        axes.set_yscale("symlog", linthresh=_LOGARITHMIC_FROM, linscale=1.5)
        ticks = [0, 5, *(10**power for power in range(1, int(np.log10(top)) + 1))]
        axes.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set(ylim=(0, top * (1.5 if top > _LINEAR_HEIGHT else 1.12)), ylabel="-log10 p_value")
    named = [(place[n], h, name) for n, (_, (h, _, name)) in enumerate(peaks) if h > line]
    label_points(axes, named[:_N_LABELS], np.column_stack([place, height])[is_hit])
    return figure


def quantiles(tested: pd.DataFrame) -> Figure:
    figure = Figure((canvas.WIDE, 4.4))
    tests = [test for test in P_VALUES if tested[f"p_{test}"].notna().any()]
    across = -(-len(tests) // 2)
    step = 0.96 / across
    for number, test in enumerate(tests):
        row, column = divmod(number, across)
        axes = figure.add_axes((0.06 + column * step, 0.6 - 0.49 * row, step - 0.05, 0.33))
        p_values = tested[f"p_{test}"].dropna()
        count = len(p_values)
        # Crowded ranks are thinned; the first hundreds are all drawn.
        ranks = np.unique(np.geomspace(1, count, min(4 * count, 2000)).round().astype(int))
        expected = -np.log10(ranks / (count + 1))
        band = [-np.log10(betaincinv(ranks, count + 1 - ranks, q)) for q in (0.025, 0.975)]
        axes.fill_between(expected, *band, color="#E4E7EB", lw=0)
        axes.plot(expected, expected, color=canvas.GREY, lw=0.8)
        observed = -np.log10(np.sort(p_values.to_numpy())[ranks - 1])
        axes.plot(expected, observed, ".", color=canvas.BLUE, ms=4)
        note = f"\u03bb = {inflation_factor(p_values):.2f}"
        axes.set(title=f"{test}: {note}", xlabel="Expected -log10 p" if row else "")
        axes.set_ylabel("" if column else "Observed -log10 p")
        axes.locator_params(nbins=4)
    return figure


def against(tested: pd.DataFrame, rival: str, threshold: float, labels: "pd.Series[str]") -> Figure:
    figure, axes = single(canvas.SMALL, 4.2)
    other, brrr = (-np.log10(tested[f"p_{test}"].to_numpy()) for test in (rival, "brrr"))
    line = -np.log10(threshold)
    top = 1.08 * max(np.nanmax(other), brrr.max(), line)
    axes.plot([0, top], [0, top], color=canvas.GREY, lw=0.8)
    for draw in (axes.axhline, axes.axvline):
        draw(line, color=canvas.RED, lw=0.8, ls="--")
    for label, chosen, marker, colour in (
        ("neither", (brrr <= line) & (other <= line), ".", canvas.GREY),
        ("both", (brrr > line) & (other > line), "o", canvas.INK),
        (f"BRRR, not {rival}", (brrr > line) & (other <= line), "^", canvas.BLUE),
        (f"{rival}, not BRRR", (brrr <= line) & (other > line), "s", canvas.ORANGE),
    ):
        look = {"color": colour, "ms": 4.5, "label": label, "rasterized": True}
        axes.plot(other[chosen], brrr[chosen], marker, **look)  # type: ignore[arg-type]
    axes.set(xlim=(0, top), ylim=(0, top), xlabel=f"-log10 p_{rival}", ylabel="-log10 p_brrr")
    axes.legend(loc=(0, 1.01), ncols=4, handletextpad=0, columnspacing=0.3, fontsize=8)
    strength = np.fmax(brrr, other)
    names = labels.reindex(tested.index).to_numpy()
    best = [n for n in np.argsort(-strength) if strength[n] > line and not pd.isna(names[n])]
    points = [(other[row], brrr[row], names[row]) for row in best[:6]]
    label_points(axes, points, np.column_stack([other, brrr])[strength > line])
    return figure


def drivers(effects: RegionEffects, traits: list[str]) -> Figure:
    """Plot the traits that a region moves most, their loadings, and the SNPs along it."""
    figure = Figure((canvas.WIDE, 2.9))
    by_trait, by_loading, by_snp = (
        figure.add_axes((left, 0.17, width, 0.7))
        for left, width in ((0.19, 0.24), (0.46, 0.15), (0.69, 0.29))
    )
    explained, best = 100 * np.array([effects.variance_explained, effects.best_snp_r2])
    shown = np.argsort(-np.maximum(explained, best))[:_N_TRAITS]
    rows = -np.arange(len(shown))
    by_trait.hlines(rows, 0, explained[shown], color=canvas.BLUE, lw=7, label="BRRR")
    by_trait.plot(best[shown], rows, "D", color=canvas.ORANGE, ms=4, label="best SNP alone")
    by_trait.set_yticks(rows, np.array(short_names(traits))[shown], size=8)
    by_trait.set(xlabel="Variance explained (%)", xlim=(0, None))
    by_trait.legend(loc=(0, 1.01), ncols=2, handlelength=1, columnspacing=1)

    factor = int(np.argmax(effects.factor_shares))
    by_loading.hlines(rows, 0, np.array(effects.loadings[factor])[shown], color=canvas.GREEN, lw=7)
    by_loading.axvline(0, color=canvas.INK, lw=0.8)
    title = f"Factor {factor + 1}: {effects.factor_shares[factor]:.0%} of the fit"
    by_loading.set(yticks=[], xlabel="Loading", title=title)
    by_loading.spines["left"].set_visible(False)
    for axes in (by_trait, by_loading):
        axes.set_ylim(rows[-1] - 0.7, 0.7)

    megabases, shares = np.array(effects.positions) / 1e6, 100 * np.array(effects.snp_shares)
    by_snp.vlines(megabases, 0, shares, color=canvas.BLUE, lw=1)
    by_snp.plot(megabases, shares, ".", color=canvas.BLUE)
    by_snp.set(
        xlabel=f"Position on chromosome {short(effects.chrom, 12)} (Mb)",
        ylabel="Share of the fit (%)",
        title=f"Largest share: {short(effects.snps[int(shares.argmax())], 22)}",
    )
    for axes in figure.axes:
        axes.xaxis.set_major_locator(MaxNLocator(3))
    by_snp.yaxis.set_major_locator(MaxNLocator(4))
    return figure
