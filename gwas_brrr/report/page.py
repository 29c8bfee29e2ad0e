"""One self-contained HTML page, and its figures as files."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from gwas_brrr._version import __version__
from gwas_brrr.files import atomic_file
from gwas_brrr.io.output import write_text
from gwas_brrr.report.canvas import WIDE, style
from gwas_brrr.running.forks import as_finished_in_forks

Drawing = Callable[[], Figure]  # is called in our style, and perhaps in another process

_SCREEN_DPI, _PRINT_DPI = 120, 300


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

    def write(self, path: Path, provenance: Provenance, processes: int = 1) -> None:
        """Write the HTML. With several ``processes``, forks of this one draw the figures."""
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
        embedded = dict(
            as_finished_in_forks(_embedded, figures, processes)
            if processes > 1
            else enumerate(map(_embedded, figures))
        )
        images = {name: embedded[number] for number, name in enumerate(self.figures)}
        template = environment.get_template(self.template)
        html = template.render(self.content, images=images, run=provenance, version=__version__)
        write_text(path, html)

    def save_figures(self, folder: Path, format: str) -> None:
        folder.mkdir(exist_ok=True)
        for name, draw in self.figures.items():
            with style(), atomic_file(folder / f"{name}.{format}") as file:
                draw().savefig(file, format=format, dpi=_PRINT_DPI)


def _embedded(draw: Drawing) -> dict[str, Any]:
    buffer = io.BytesIO()
    with style():
        figure = draw()
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
            if not axis.get_label_text():  # Even an empty label is placed by measuring every tick.
                axis.set_label_coords(0, 0)
        figure.savefig(
            buffer,
            format="png",
            dpi=_SCREEN_DPI,
            metadata={"Software": None},
            pil_kwargs={"compress_level": 3},  # A third faster, and a tenth larger.
        )
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return {"source": source, "is_wide": figure.get_figwidth() >= WIDE}


def _number(value: Any, digits: int = 3) -> str:
    if pd.isna(value):
        return "NA"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
