"""Names in other scripts are drawn with a font that has them, or draw a warning."""

from pathlib import Path

import matplotlib
import pytest

from gwas_brrr.report import fonts
from gwas_brrr.report.canvas import single
from gwas_brrr.report.page import Page, Provenance

SHIPPED = Path(matplotlib.get_data_path(), "fonts/ttf")
IN_STIX, IN_NONE = "\u306e", "\u80c6"  # Both are Japanese, and DejaVu Sans has neither.


@pytest.fixture(autouse=True)
def only_shipped_fonts(monkeypatch):
    paths = [path for path in fonts._installed() if Path(path).parent == SHIPPED]
    monkeypatch.setattr(fonts, "_installed", lambda: paths)


def page_with(name):
    def draw():
        figure, axes = single(2, 1.5)
        axes.set_xticks([0], [name])
        return figure

    return Page("layout.html", {"title": "A page", "finding": ""}, {"one": draw})


@pytest.mark.parametrize("name", ["HDL", "\u03b2-\u00e9-\u0416", f"a{IN_STIX}"])
def test_a_name_is_drawn_with_any_font_that_has_it(tmp_path, name):
    assert page_with(name).save_figures(tmp_path, "pdf") == []
    assert (b"STIX" in (tmp_path / "one.pdf").read_bytes()) == (IN_STIX in name)


def test_a_name_that_no_font_has_draws_one_warning(tmp_path):
    page = page_with(f"a{IN_NONE}")
    (warning,) = page.write(tmp_path / "page.html", Provenance("command", 1, [], []))
    assert f"cannot show the letters of a{IN_NONE}" in warning
    assert page.save_figures(tmp_path, "png") == []
    assert "cannot show the letters" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_script_that_would_be_drawn_backwards_draws_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_LAYS_OUT_SCRIPTS", False)
    (warning,) = page_with("\u05d2\u05d5\u05d1\u05d4").save_figures(tmp_path, "png")
    assert "cannot show the letters" in warning
