"""The page of ``assoc --replicate``: the discovery's effects against this cohort's."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gwas_brrr.arrays import Floats
from gwas_brrr.replication import statuses
from gwas_brrr.replication.outcome import Outcome
from gwas_brrr.replication.result import Replication
from gwas_brrr.report import canvas
from gwas_brrr.report.page import Drawing, Page
from gwas_brrr.report.replication_summary import replication_finding
from gwas_brrr.shortening import short, short_names

_SHOWN = [
    "signal", "lead_region", "snp", "status", "n", "p_replication", "replicated", "effect_ratio",
    "p_any_direction", "n_traits",
]  # fmt: skip
# Judgements of what fits a page:
_N_RATIOS = 30
_N_PANELS = 9
_PANELS_A_ROW = 3
_N_INTERVALS = 40  # Beyond so many points, their intervals would hide them.
_N_POINTS = 300
_N_NAMED = 3


def replication_page(result: Replication, scan: Page | None = None) -> Page:
    """Build the page; or, if a scan goes with the replication, a section of that one's."""
    tested, figures = result.tested, dict[str, Drawing]()
    if tested:
        figures["replication"] = partial(_overview, tested, result.threshold)
        figures["replication_by_trait"] = partial(_by_trait, tested[:_N_PANELS], result.traits)
    if result.is_control:
        mark = "Shuffled traits: negative control"
        figures = {name: partial(canvas.stamped, draw, mark) for name, draw in figures.items()}
    found = {one.status for one in result.outcomes}
    section = {
        "finding": replication_finding(result),
        "source": result.discovery.source,
        "table": result.table[_SHOWN],
        "reasons": {status: why for status, why in statuses.REASONS.items() if status in found},
        "n_tested": len(tested),
        "n_samples": max((one.n or 0 for one in tested), default=0),
        "n_traits": len(result.places),
        "has_intervals": len(tested) <= _N_INTERVALS,
        "n_ratios": _N_RATIOS,
        "n_panels": _N_PANELS,
    }
    if scan:
        return Page(scan.template, scan.content | {"replication": section}, figures | scan.figures)
    content = {"replication": section, "finding": section["finding"], "settings": result.settings}
    return Page("replication.html", content, figures)


def _overview(tested: list[Outcome], threshold: float) -> Figure:
    """Draw each signal's top trait in both cohorts, beside a forest plot of the effect ratios."""
    figure = Figure((canvas.WIDE, 4.6))
    left, right = (figure.add_axes((x, 0.11, w, 0.8)) for x, w in ((0.07, 0.37), (0.66, 0.32)))
    points = np.array([_effects(one)[0][:, 0] for one in tested]).T
    points[[0, 2]] *= np.sign(points[0])
    is_replicated, shown = np.array([one.p < threshold for one in tested]), tested[:_N_RATIOS]
    ratios, errors = np.array([(one.ratio, one.ratio_error) for one in shown]).T
    rows = -np.arange(len(shown))
    for which, colour, marker, label in (
        (is_replicated, canvas.BLUE, "o", "replicated"),
        (~is_replicated, canvas.ORANGE, "s", "not replicated"),
    ):
        if which.any():
            _scatter(left, points[:, which], len(tested), color=colour, fmt=marker, label=label)
        some = which[:_N_RATIOS]
        reach = 1.96 * errors[some]
        right.errorbar(ratios[some], rows[some], xerr=reach, fmt=marker, c=colour, ms=3.5, lw=1.2)
    _frame(left)
    left.set(xlabel="Discovery (SD per copy)", ylabel="This cohort (SD per copy)")
    left.set_title("Each signal\u2019s top trait")
    left.legend(loc="upper left")
    right.axvline(0, color=canvas.GREY, lw=0.8)
    right.axvline(1, color=canvas.GREY, lw=0.8, ls="--")
    names = short_names([one.snp for one in shown], 24)
    right.set_yticks(
        rows, [f"{one.signal}: {name}" for one, name in zip(shown, names, strict=True)], size=8
    )
    right.set(ylim=(rows[-1] - 0.7, 0.7), xlabel="effect_ratio", title="All traits together")
    return figure


def _by_trait(tested: list[Outcome], traits: list[str]) -> Figure:
    """Draw a panel for each signal, with a point for each trait."""
    n_rows, names = -(-len(tested) // _PANELS_A_ROW), short_names(traits, 18)
    figure = Figure((canvas.WIDE, 3.1 * n_rows))
    for number, one in enumerate(tested):
        row, column = divmod(number, _PANELS_A_ROW)
        box = 0.07 + 0.325 * column, (n_rows - row - 0.84) / n_rows, 0.265, 0.73 / n_rows
        axes, (points, order) = figure.add_axes(box), _effects(one)
        _scatter(axes, points[:, :_N_POINTS], len(order), color=canvas.BLUE, fmt="o")
        _frame(axes)
        axes.set(xlabel="Discovery", ylabel="" if column else "This cohort")
        axes.set_title(f"{one.signal}: {short(one.snp, 20)}, p = {one.p:.2g}", size=9)
        named = zip(
            points[0], points[2], (names[trait] for trait in order[:_N_NAMED]), strict=False
        )
        canvas.label_points(axes, list(named), points[[0, 2], :_N_POINTS].T)
    return figure


def _effects(outcome: Outcome) -> tuple[Floats, list[int]]:
    """Return both cohorts' effects and errors, (4, k), and their traits, the strongest first."""
    values = np.array([outcome.claimed, outcome.claimed_errors, outcome.betas, outcome.errors])
    traits = np.flatnonzero(np.isfinite(values).all(axis=0))
    order = traits[np.argsort(-np.abs(values[0] / values[1])[traits], kind="stable")]
    return values[:, order], order.tolist()


def _scatter(
    axes: Axes, points: Floats, n_points: int, color: str, fmt: str, label: str = ""
) -> None:
    x, x_errors, y, y_errors = points
    if n_points <= _N_INTERVALS:
        axes.errorbar(
            x, y, 1.96 * y_errors, 1.96 * x_errors, "none", ecolor=color, lw=0.7, alpha=0.35
        )
    axes.plot(x, y, fmt, color=color, ms=3.5, label=label)


def _frame(axes: Axes) -> None:
    """Give both axes one scale that holds zero, and draw the line of equal effects."""
    limits = (*axes.get_xlim(), *axes.get_ylim(), 0)
    margin = 0.04 * (max(limits) - min(limits))
    span = min(limits) - margin, max(limits) + margin
    axes.plot(span, span, color=canvas.GREY, lw=0.8, ls="--", zorder=0)
    axes.axhline(0, color=canvas.GREY, lw=0.8, zorder=0)
    axes.set(xlim=span, ylim=span)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5))
