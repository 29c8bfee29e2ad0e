"""The pages in headless Chromium: their numbers are the tables', and they need no network."""

import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gwas_brrr.report.page import Provenance
from gwas_brrr.report.scan_page import scan_page
from gwas_brrr.results.record import ScanRecord, ScanResult
from gwas_brrr.results.rows import Place, ScanRow
from gwas_brrr.results.signals import LocalPlot, Signal, in_rank_order, with_signals
from gwas_brrr.results.table import PLACE, finish_table
from tests.support.cli import run
from tests.support.data import factor_traits, linked_counts, read_tsv, write_plink, write_samples

SHORT = ("--iterations", 60, "--chains", 2)
HOSTILE = ["<b>x</b>", "</script><script>window.ran=1</script>", "$\\frac{x$"]
CLIPPED_CELLS = """[...document.querySelectorAll('#signals td')].filter((cell) =>
    cell.scrollWidth > cell.clientWidth ||
    cell.getBoundingClientRect().right > innerWidth).length"""


@pytest.fixture(scope="module")
def visit(chromium):
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)

        @contextmanager
        def visit(prefix):
            path, page, faults, requests = Path(f"{prefix}.html"), browser.new_page(), [], []
            page.on("console", lambda message: faults.append(message.text))
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri())
            yield page
            assert faults == []
            assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
            assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
            assert "Multiple Output Regression with Latent Noise" in page.inner_text("footer")
            assert re.search(r"gwas-brrr [\d.]+, seed \d", page.inner_text("footer"))
            page.set_viewport_size({"width": 380, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= 380
            assert not re.search(r"sim\d{4}", path.read_text())  # The example's sample IDs.
            page.close()

        yield visit
        browser.close()


def shown(page, name):
    rows = page.evaluate(
        f"[...document.querySelector('#{name}').rows]"
        ".map((row) => [...row.cells].map((cell) => cell.textContent))"
    )
    return pd.DataFrame(rows[1:], columns=rows[0])


def assert_shows(page, name, table):
    cells = shown(page, name)
    assert len(cells) == len(table)
    for column in cells:
        if pd.api.types.is_numeric_dtype(table[column]):
            numbers = [float(cell.replace("NA", "nan")) for cell in cells[column]]
            np.testing.assert_allclose(numbers, table[column].astype(float), rtol=5.1e-3)
        else:
            assert cells[column].tolist() == table[column].tolist()


def by_omnibus(path):
    """The table as the page shows it. A test carries a region if its weight / p is the largest."""
    table = read_tsv(path).sort_values("p_omnibus", kind="stable", ignore_index=True)
    weights = {"multi_snp": 5, "one_snp": 2, "brrr": 1, "lm": 1, "cca": 1}
    shares = pd.DataFrame({test: weight / table[f"p_{test}"] for test, weight in weights.items()})
    return table.assign(carried_by=shares.idxmax(axis=1))


def test_the_scan_page_sorts_and_searches_the_tables_numbers(visit, example_scan):
    table = by_omnibus(f"{example_scan}.assoc.tsv")
    with visit(example_scan) as page:
        assert page.inner_text("#finding").startswith("3 independent signals: 3 of 250")
        loci = read_tsv(f"{example_scan}.loci.tsv")
        signals = shown(page, "signals")
        for column in ("signal", "lead_region", "lead_snp", "n_regions"):
            assert signals[column].tolist() == loci[column].astype(str).tolist()
        np.testing.assert_allclose(
            signals["p_conditional"].astype(float), loci["p_conditional"], rtol=5e-3
        )
        places = loci["chrom"].astype(str) + ":" + loci["lead_pos"].astype(str)
        assert signals["position"].tolist() == places.tolist()
        assert page.locator("h2").first.inner_text() == "Independent signals"
        assert page.locator("h3").count() == 3
        assert "only brrr finds (1): GENE102" in page.inner_text("#only")
        assert_shows(page, "regions", table[:25])
        page.click("#next")
        assert_shows(page, "regions", table[25:50])
        for ascending in (True, False):
            page.get_by_role("button", name="p_cca").click()
            assert_shows(
                page, "regions", table.sort_values("p_cca", ascending=ascending, kind="stable")[:25]
            )
        page.fill("#search", "gene06")
        assert sorted(shown(page, "regions")["region"]) == [f"GENE06{n}" for n in range(10)]
        page.fill("#search", "nothing like it")
        assert page.inner_text("#count") == "No match"


@pytest.mark.slow
def test_the_merge_page(visit, example_scan, tmp_path):
    run("merge", f"{example_scan}.assoc.tsv", "--out", tmp_path / "m")
    with visit(tmp_path / "m") as page:
        assert_shows(page, "regions", by_omnibus(tmp_path / "m.assoc.tsv")[:25])
        assert "Using 1,000 samples, 30 traits" in page.inner_text(".notes")


@pytest.mark.slow
@pytest.mark.parametrize("scan", [[], ["--tile-kb", 5000, "--chr", "6,19", *SHORT]])
def test_the_replication_page(visit, example, example_scan, tmp_path, scan):
    """Alone, or as a section of a scan's page."""
    flags = ["--replicate", f"{example_scan}.loci.tsv", "--threads", 1, "--permutations", 0, *scan]
    assert "could not be written" not in run("assoc", *example[:6], *flags, "--out", tmp_path / "r")
    with visit(tmp_path / "r") as page:
        assert_shows(
            page,
            "replication",
            read_tsv(tmp_path / "r.replication.tsv").fillna({"replicated": "NA"}),
        )
        assert "same cohort" in page.inner_text("#trust")
        assert page.locator("#regions").count() == bool(scan)


def test_the_power_page(visit, example, tmp_path):
    experiment = ["--gene", "GENE102", "--sample-sizes", "1000,300", "--permutations", 9]
    run("power", *example, *SHORT, *experiment, "--out", tmp_path / "p")
    table = read_tsv(tmp_path / "p.power.tsv")
    with visit(tmp_path / "p") as page:
        assert_shows(page, "results", table)
        lm = page.locator("#power tbody tr").nth(2).inner_text().split()
        assert lm == ["lm", *(f"{power:.2f}" for power in table[table["method"] == "lm"]["power"])]
        assert page.locator("img").count() == 4


@pytest.mark.slow
def test_the_fit_and_compare_pages(visit, example, tmp_path):
    options = [*example, *SHORT, "--gene", "GENE213", "--folds", 2]
    run("fit", *options, "--out", tmp_path / "f")
    with visit(tmp_path / "f") as page:
        assert_shows(
            page, "results", read_tsv(tmp_path / "f.fit.tsv").sort_values("r2", ascending=False)
        )
        assert page.locator("img").count() == 3
    run("compare", *options, "--methods", "latent,ridge", "--out", tmp_path / "c")
    with visit(tmp_path / "c") as page:
        assert_shows(page, "results", read_tsv(tmp_path / "c.compare.tsv"))


def small_study(folder, traits, names=None, regions=("A", "B")):
    counts = linked_counts(np.random.default_rng(1), 60, 6)
    (folder / "r").write_text(
        "".join(f"1\t1\t{600 - i}\t{name}\n" for i, name in enumerate(regions))
    )
    pheno = write_samples(folder / "p", traits(counts), names)
    return [
        "--bfile",
        write_plink(folder / "g", counts),
        "--pheno",
        pheno,
        "--regions",
        folder / "r",
        *SHORT,
        "--out",
        folder / "o",
    ]


@pytest.mark.slow
def test_names_stay_text_in_markup_scripts_and_figures(visit, tmp_path):
    rng = np.random.default_rng(2)
    options = small_study(
        tmp_path, lambda x: factor_traits(rng, 60, 3, signal=5 * x[:, 0]), HOSTILE, HOSTILE
    )
    for command in (["assoc"], ["power", "--methods", "lm"], ["fit", "--method", "ridge"]):
        assert "could not be written" not in run(*command, *options)
        with visit(tmp_path / "o") as page:
            assert page.evaluate("window.ran") is None
            assert all(name in page.inner_text("main") for name in HOSTILE)


@pytest.mark.slow
@pytest.mark.parametrize(("n_traits", "regions"), [(1, ["A"]), (600, ["A", "B"])])
def test_pages_without_hits_for_one_trait_and_for_600(visit, tmp_path, n_traits, regions):
    rng = np.random.default_rng(3)
    options = small_study(tmp_path, lambda x: factor_traits(rng, 60, n_traits), regions=regions)
    run("assoc", *options)
    with visit(tmp_path / "o") as page:
        assert page.inner_text("#finding").startswith("None of")
        assert_shows(page, "regions", by_omnibus(tmp_path / "o.assoc.tsv"))
        assert ("CCA is NA" in page.inner_text("#trust")) == (n_traits == 600)
    run("fit", *options, "--snr", 0.1, "--folds", 2)
    with visit(tmp_path / "o") as page:
        assert len(shown(page, "results")) == n_traits


def test_a_page_where_nothing_could_be_tested(visit, tmp_path):
    options = small_study(tmp_path, lambda x: x[:, :2] + np.arange(60)[:, None])
    for command in ("assoc", "power"):
        run(command, *options, "--maf", 0.5)
        with visit(tmp_path / "o") as page:
            assert page.inner_text("#finding").startswith("No region could be tested")


def random_signal(rng, place, n_traits):
    snps, p = [f"rs{number}" for number in rng.integers(10**8, size=600)], rng.random() / 1e7
    positions = np.append(place.start, rng.integers(place.start - 10**5, place.end + 10**5, 599))
    return Signal(
        lead_region=place, members=[place], lead_snp=snps[0], lead_pos=place.start,
        effect_allele="A", other_allele="G", frequency=0.3, p_omnibus=p, p_conditional=p,
        log_bayes_factor=20.0, n_snps=1, credible_snps=snps[:200],
        betas=rng.normal(0, 0.1, n_traits).tolist(), errors=[0.02] * n_traits,
        p_values=rng.random(n_traits).tolist(),
        plot=LocalPlot(positions.tolist(), *rng.random((2, 600)).tolist()),
    )  # fmt: skip


@pytest.mark.slow
def test_20_000_genes_and_300_signals_stay_under_10_mb_and_draw_one_page_of_rows(visit, tmp_path):
    rng = np.random.default_rng(4)
    floats = ["ptve", "ptve_null", "p_brrr", "p_factor", "p_lm", "p_cca", "p_combined"]
    floats += ["p_multi_snp", "p_one_snp", "p_omnibus"]
    table = pd.DataFrame(rng.random((20_000, 10)), columns=floats).assign(
        region=[f"ENSG{number:011}" for number in range(20_000)],
        chrom=rng.integers(1, 23, 20_000).astype(str),
        start=(starts := rng.integers(2 * 10**8, size=20_000)),
        end=starts + 50_000,
        lead_snp=[f"rs{start + 1}" for start in starts],
        top_snp=[f"rs{start}" for start in starts],
        **{
            "n_snps": 50,
            "n_samples": 4702,
            "top_trait": "XXL_VLDL_PL",
            "n_perm": 0,
            "status": "ok",
        },
    )
    table = finish_table([ScanRow.from_cells(row) for row in table.to_dict("records")])
    traits = [f"Cholesteryl_esters_to_lipids_in_very_large_VLDL_{number}" for number in range(250)]
    signals = [
        random_signal(rng, Place(*row), 250) for row in table[PLACE][:300].to_numpy().tolist()
    ]
    record = ScanRecord(traits=traits, signals=in_rank_order(signals))
    result = ScanResult(with_signals(table, record.signals), record)
    scan_page(result).write(tmp_path / "o.html", Provenance("", 1, [], []))
    print(f"{(tmp_path / 'o.html').stat().st_size / 1e6:.1f} MB")
    assert (tmp_path / "o.html").stat().st_size < 10e6
    with visit(tmp_path / "o") as page:
        cells = [", ".join(one.top_traits(traits)) for one in record.signals]
        assert shown(page, "signals")["top_traits"].tolist() == cells
        for width in (380, 1000, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(CLIPPED_CELLS) == 0
        page.get_by_role("button", name="region").click()
        assert shown(page, "regions")["region"].tolist() == sorted(table["region"])[:25]


@pytest.mark.slow
@pytest.mark.parametrize(("format", "magic"), [("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_figures_are_saved_for_a_manuscript(tmp_path, format, magic):
    options = small_study(tmp_path, lambda x: x[:, :2] + np.arange(60)[:, None], regions=["A"])
    run("assoc", *options, "--figures", format, "--no-report")
    assert (tmp_path / f"o.figures/manhattan_brrr.{format}").read_bytes().startswith(magic)
    assert not (tmp_path / "o.html").exists()
