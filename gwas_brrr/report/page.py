"""One self-contained HTML page, and its figures as files."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from gwas_brrr._version import __version__
from gwas_brrr.checks import listing
from gwas_brrr.files import atomic_file
from gwas_brrr.io.output import write_text
from gwas_brrr.report.canvas import SMALL, WIDE, single, style
from gwas_brrr.report.fonts import fallback_fonts, foreign_names
from gwas_brrr.running.forks import as_finished_in_forks

Drawing = Callable[[], Figure]  # is called in our style, and perhaps in another process

_SCREEN_DPI = 120
_PRINT_DPI = 300


@dataclass(frozen=True)
class Provenance:
    command: str
    seed: object
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Page:
    template: str
    content: dict[str, Any]
    figures: dict[str, Drawing]  # Names are ours, never a user's: they become file names.
    _reported: set[str] = field(default_factory=set, init=False)  # names that were warned of

    def write(self, path: Path, provenance: Provenance, processes: int = 1) -> list[str]:
        """Write the HTML, and return any new warning. Several ``processes`` draw in forks."""
        environment = Environment(
            loader=PackageLoader("gwas_brrr.report"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["number"] = _number
        environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
        figures, processes = list(self.figures.values()), min(processes, len(self.figures) // 2)
        drawn = dict(
            as_finished_in_forks(_for_screen, figures, processes)
            if processes > 1
            else enumerate(map(_for_screen, figures))
        )
        images = {name: _embedded(drawn[number]) for number, name in enumerate(self.figures)}
        spoilt = {name for image in drawn.values() for name in image.spoilt_names}
        warnings = self._warnings_of(spoilt)
        provenance = replace(provenance, warnings=[*provenance.warnings, *warnings])
        template = environment.get_template(self.template)
        html = template.render(self.content, images=images, run=provenance, version=__version__)
        write_text(path, html)
        return warnings

    def save_figures(self, folder: Path, format: str) -> list[str]:
        """Write each figure for print, and return any new warning."""
        folder.mkdir(exist_ok=True)
        spoilt: set[str] = set()
        for name, draw in self.figures.items():
            image = _rendered(draw, format=format, dpi=_PRINT_DPI)
            spoilt |= image.spoilt_names
            with atomic_file(folder / f"{name}.{format}") as file:
                file.write(image.content)
        return self._warnings_of(spoilt)

    def _warnings_of(self, spoilt: set[str]) -> list[str]:
        """Word the warning of names that could not be drawn, unless it was given before."""
        if not spoilt - self._reported:
            return []
        self._reported.update(spoilt)
        return [
            f"The figures cannot show the letters of {listing(sorted(spoilt), 5)}; the tables are "
            "right. Install a font for that script, such as one of Noto's (right-to-left scripts "
            "also need Matplotlib 3.11), or use Latin letters."
        ]


class _Image(NamedTuple):
    content: bytes
    is_wide: bool
    spoilt_names: set[str]  # with letters that no font here can draw


def _rendered(draw: Drawing, **settings: Any) -> _Image:
    """Draw and save a figure; and once more, if its names need other fonts."""

    def attempt(fonts: list[str]) -> tuple[Figure, bytes]:
        buffer = io.BytesIO()
        with style(fonts):
            figure = draw()
            figure.savefig(buffer, **settings)
        return figure, buffer.getvalue()

    figure, content = attempt([])
    names = foreign_names(figure)
    fonts, lacking = fallback_fonts(names)
    if fonts:
        figure, content = attempt(fonts)
    spoilt = {name for name in names if lacking.intersection(name)}
    return _Image(content, figure.get_figwidth() >= WIDE, spoilt)


def _for_screen(draw: Drawing) -> _Image:
    def quickly() -> Figure:
        figure = draw()
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
            if not axis.get_label_text():  # Even an empty label is placed by measuring every tick.
                axis.set_label_coords(0, 0)
        return figure

    return _rendered(
        quickly,
        format="png",
        dpi=_SCREEN_DPI,
        metadata={"Software": None},
        pil_kwargs={"compress_level": 3},  # A third faster, and a tenth larger.
    )


def warm_up() -> None:
    """Draw a small figure, which loads the fonts and the code that every figure needs."""
    _for_screen(lambda: single(SMALL, 1)[0])


def _embedded(image: _Image) -> dict[str, Any]:
    source = f"data:image/png;base64,{base64.b64encode(image.content).decode()}"
    return {"source": source, "is_wide": image.is_wide}


def _number(value: Any, digits: int = 3) -> str:
    if pd.isna(value):
        return "NA"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
