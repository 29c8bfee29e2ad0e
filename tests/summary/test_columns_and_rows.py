"""Which allele and which row: a header is understood or doubted, and order decides nothing.

The expected z-scores are those of least squares on the cohort's own genotypes.
"""

import logging

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError, limits
from gwas_brrr.io.sumstats import long_files
from gwas_brrr.io.sumstats.manifest import open_summaries
from gwas_brrr.options.data import DataOptions
from gwas_brrr.sumstats.matching import match_summaries
from gwas_brrr.sumstats.panel import GenotypePanel
from tests.support.data import InMemory
from tests.support.logs import warnings_in
from tests.support.summaries import as_format, swapped

HALF = np.arange(1200) % 2 == 0


@pytest.fixture(autouse=True)
def log_everything(caplog):
    caplog.set_level(logging.INFO)


@pytest.fixture(scope="module")
def truth(cohort):
    """Each trait's score statistics, (K, P)."""
    return np.corrcoef(cohort.traits.T, cohort.counts.T)[:16, 16:] * np.sqrt(599)


@pytest.fixture
def read(cohort, tmp_path):
    """Write tables as files, and match them to the panel."""

    def read(*tables, columns=None, manifest=None, n=None, panel=None, **options):
        paths = [tmp_path / f"t{k}.tsv" for k in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            table.to_csv(path, sep="\t", index=False, na_rep="NA")
        if manifest:
            (paths := tmp_path / "manifest").write_text(manifest)
        data = DataOptions(**options)
        traits = open_summaries(paths, columns, bool(data.min_info))
        genotypes = panel or gwas_brrr.read_plink(cohort.panel)
        return match_summaries(GenotypePanel(genotypes, data), traits, n, data, 1)

    return read


def assert_z(found, expected, without=()):
    expected = np.atleast_2d(expected).copy()
    expected[:, list(without)] = 0
    np.testing.assert_allclose(found.z, expected, atol=0.01)


def mvp(table):
    mixed = swapped(table, HALF)
    return pd.DataFrame(
        {"SNP_ID": table["id"], "chrom": table["chrom"], "pos": table["pos"], "ref": table["a2"]}
        | {"alt": table["a1"], "ea": mixed["a1"], "af": mixed["f"], "num_samples": 600}
        | {"beta": mixed["beta"], "sebeta": table["se"], "pval": table["p"], "r2": 0.9}
    )


def neale(table):
    table = swapped(table, HALF)
    ids = table[["chrom", "pos", "a2", "a1"]].astype(str).agg(":".join, axis=1)
    minor = swapped(table, table["f"] > 0.5)
    return pd.DataFrame(
        {"variant": ids, "minor_allele": minor["a1"], "minor_AF": minor["f"]}
        | {"low_confidence_variant": "false", "n_complete_samples": 600}
        | {"beta": table["beta"], "se": table["se"], "pval": table["p"]}
    )


def mvp_binary(table):
    odds = mvp(table).assign(beta=lambda rows: np.exp(rows["beta"]), ci="0.9,1.1")
    return odds.rename(columns={"beta": "or"}).drop(columns="sebeta")


@pytest.mark.parametrize("layout", [mvp, mvp_binary, neale])
def test_biobanks_files_are_read_as_they_come(layout, cohort, read, truth, caplog):
    assert_z(read(layout(cohort.results(0))), truth[0])
    assert not warnings_in(caplog)


@pytest.mark.parametrize("name", ["finngen", "regenie", "plink1", "plink2"])
@pytest.mark.parametrize("column", ["EA", "Tested.Allele"])
def test_a_column_of_effect_alleles_outranks_the_format(name, column, cohort, read, truth, caplog):
    table = cohort.results(0)
    mixed = swapped(table, HALF)
    rows = as_format(table.assign(beta=mixed["beta"]), name)
    assert_z(read(rows.assign(**{column: mixed["a1"]}), n=600), truth[0])
    assert f"{column} is taken as the effect allele" in warnings_in(caplog)
    assert "frequenc" not in warnings_in(caplog)


def test_columns_that_agree_or_hold_no_alleles_draw_no_warning(cohort, read, truth, caplog):
    table = cohort.results(0)
    rows = as_format(table, "fastgwa").assign(note="heart failure", Phenotype="HDL", error=0.1)
    found = read(rows.assign(EA=table["a1"]), rows.assign(EA=0.3, test="Wald", INFO="x"))
    assert_z(found, truth[[0, 0]])
    assert (found.trait_names, warnings_in(caplog)) == (("t0", "t1"), "")


def test_doubtful_effect_alleles_are_named(cohort, read, truth, caplog):
    table = cohort.results(0)
    read(as_format(table, "gcta").assign(risk_allele=swapped(table, table["beta"] < 0)["a1"]))
    assert "risk_allele and A1 name different alleles" in warnings_in(caplog)
    columns = {"effect_allele": "minor_allele", "id": "id", "beta": "beta", "se": "se"}
    read(table.rename(columns={"a1": "minor_allele"}), columns=columns, n=600)
    assert "minor_allele is given as the effect allele" in warnings_in(caplog)
    with pytest.raises(InputError, match="last allele of variant"):
        read(neale(table), columns=columns | {"id": "variant"})


def test_mungesumstats_is_doubted_until_its_allele_is_named(cohort, read, truth, caplog):
    table = cohort.results(0)
    rows = as_format(table, "ldsc").assign(A1=table["a2"], A2=table["a1"], BETA=1, SE=1)
    assert_z(read(rows, columns={"effect_allele": "A2"}), truth[0])
    assert not warnings_in(caplog)
    read(rows)
    assert "MungeSumstats" in warnings_in(caplog)


def test_named_columns_serve_files_that_differ(cohort, read, truth):
    tables = [cohort.results(k).rename(columns={"beta": f"B_{k}", "a1": "X"}) for k in range(2)]
    columns = {"effect_allele": "X", "id": "snp|id", "beta": "b_*", "se": "se", "n": "n"}
    assert_z(read(*tables, as_format(cohort.results(2), "saige"), columns=columns), truth[:3])
    with pytest.raises(InputError, match="fits several columns"):
        read(tables[0].assign(B_other=1), columns=columns)
    with pytest.raises(InputError, match="No file has the column 'A3'"):
        read(as_format(cohort.results(2), "gcta"), columns={"effect_allele": "A3"})


@pytest.mark.parametrize(
    ("name", "column", "good", "bad"),
    [
        ("regenie", "EXTRA", "NA", "TEST_FAIL"),
        ("regenie", "LOG10P", None, np.nan),
        ("plink2", "ERRCODE", ".", "UNFINISHED"),
        ("vcf", "FILTER", "PASS", "LowQual"),
        ("saige", "Is.SPA.converge", 1, 0),
        ("gcta", "low_confidence", False, True),
    ],
)
def test_failed_tests_are_dropped(name, column, good, bad, cohort, read, truth, caplog):
    rows = as_format(cohort.results(0), name)
    for lost in (np.arange(2), np.arange(300)):
        cells = np.where(rows.index.isin(lost), bad, rows[column] if good is None else good)
        assert_z(read(rows.assign(**{column: cells})), truth[0], without=lost)
        assert f"Dropped: {len(lost)} flagged as failed" in caplog.text
        assert ("loses 300 of its 1,200 rows" in warnings_in(caplog)) == (len(lost) == 300)


@pytest.mark.parametrize(
    ("term", "message"),
    [("ADDxAGE", "covariates are 0"), ("rs77", "conditional"), ("DOMDEV", "dominance")],
)
def test_further_terms_of_the_model_are_reported(term, message, cohort, read, caplog):
    read(as_format(cohort.results(0), "plink2").replace("AGE", term))
    assert message in warnings_in(caplog)


def test_regenies_adjusted_test_stands_in_only_for_a_missing_one(cohort, read, truth):
    rows = as_format(cohort.results(0), "regenie")
    assert_z(read(rows.replace({"ADD": "ADD-CONDTL", "AGE": "ADD-INT_SNP"})), truth[0])
    assert_z(read(rows.replace("AGE", "ADD-CONDTL")), truth[0])
    with pytest.raises(InputError, match="only AGE, DOM"):
        read(rows.replace("ADD", "DOM"))


@pytest.mark.parametrize("order", [1, -1])
def test_repeats_are_compared(order, cohort, read, truth, caplog):
    table = cohort.results(0)
    same, empty = swapped(table, HALF)[:600], table[600:700].assign(beta=np.nan)
    assert_z(read(as_format(pd.concat([table, same, empty])[::order], "gcta")), truth[0])
    assert not warnings_in(caplog)
    other = swapped(cohort.results(1), HALF)[410:412]
    assert_z(read(as_format(pd.concat([table, other])[::order], "gcta")), truth[0], [410, 411])
    assert "different results for each of 2 variant(s)" in warnings_in(caplog)


def test_two_cohorts_of_a_trait_are_refused(cohort, read):
    tables = [as_format(cohort.results(k), "fastgwa") for k in range(2)]
    with pytest.raises(InputError, match="Meta-analyse them first"):
        read(*tables, manifest="trait file\nhdl t0.tsv\nhdl t1.tsv\n")
    with pytest.raises(InputError, match=r"column site tells them apart \(Oslo, Turku\)"):
        read(pd.concat([tables[0].assign(site="Oslo"), tables[1].assign(site="Turku")]))


def test_a_long_file_gives_its_traits(cohort, read, truth, monkeypatch):
    monkeypatch.setattr(long_files, "_BATCH_ROWS", 2500)
    parts = [as_format(cohort.results(k), "fastgwa").assign(trait="abc"[k]) for k in range(3)]
    rows = pd.concat(parts).sample(frac=1, random_state=0)
    found = read(rows)
    assert found.trait_names == ("a", "b", "c")
    assert_z(found, truth[:3])
    assert_z(read(rows.rename(columns={"trait": "x"}), columns={"trait": "x"}), truth[:3])
    assert_z(read(rows, manifest="trait file\nc t0.tsv\na t0.tsv\n"), truth[[2, 0]])
    by_chromosome = [part for _, part in rows.groupby("CHR")]
    assert_z(read(*by_chromosome, manifest="trait file\nall t?.tsv\n"), truth[:3])
    with pytest.raises(InputError, match="Name each after one of its traits: a, b, c"):
        read(rows, manifest="trait file\nA t0.tsv\nB t0.tsv\n")
    assert_z(read(parts[0].assign(trait=["height", "BMI"] + [None] * 1198)), truth[0])
    assert read(rows, rows).trait_names[2:4] == ("t0_c", "t1_a")
    assert [one.trait for one in open_summaries(rows)] == ["a", "b", "c"]


def test_minor_allele_frequencies_are_recognised(cohort, read, truth, caplog):
    table = swapped(cohort.results(0), HALF)
    assert_z(read(as_format(table.assign(f=100 * table["f"]), "gcta")), truth[0])
    assert not warnings_in(caplog)
    assert_z(read(as_format(table.assign(f=0.5 - abs(table["f"] - 0.5)), "gcta")), truth[0])
    assert warnings_in(caplog).count("\n") == 0
    assert "minor allele's" in warnings_in(caplog)


def test_rounded_errors_give_way_to_the_p_value(cohort, read, truth, caplog):
    table = cohort.results(0)
    small = table.assign(**(table[["beta", "se"]] / 800).round(4))
    found = read(as_format(small, "metal_se").assign(Freq1=table["f"]), n=600)
    np.testing.assert_allclose(found.z[0], truth[0], atol=0.03, rtol=0.03)
    assert not warnings_in(caplog)


def test_min_info(cohort, read, truth, caplog):
    quality = np.where(HALF, 0.5, np.where(np.arange(1200) % 3, 0.8, np.nan))
    table = cohort.results(0)
    vcf = as_format(table, "vcf")
    values = vcf["STUDY"] + [f":{value}".replace("nan", ".") for value in quality]
    for rows in (
        as_format(table, "regenie").query("TEST == 'ADD'").assign(INFO=quality),
        mvp(table).assign(r2=quality),
        vcf.assign(FORMAT="ES:SE:LP:NS:SI", STUDY=values),
    ):
        assert_z(read(rows), truth[0])
        assert_z(read(rows, min_info=0.8), truth[0], without=np.flatnonzero(HALF))
    assert not warnings_in(caplog)
    read(as_format(table, "gcta"), min_info=0.8)
    assert "gives no imputation quality" in warnings_in(caplog)


@pytest.mark.parametrize(("label", "name"), [("MT", "ssf"), ("26", "ssf"), ("chrM", "fastgwa")])
def test_25_is_the_mitochondrion(label, name, cohort, read, truth):
    panel = InMemory(2 * (cohort.counts[:, :40] > 0))
    panel.variants = panel.variants.assign(chrom=["1"] * 20 + [label] * 20, id=".")
    alleles = {"pos": panel.variants["pos"], "a1": "A", "a2": "G", "f": np.nan}
    table = cohort.results(0)[:40].assign(chrom=[1] * 20 + [25] * 20, **alleles)
    assert_z(read(as_format(table, name), panel=panel, n=600), truth[0, :40])


def test_a_trait_without_a_chromosome_is_reported(cohort, read, caplog):
    tables = [as_format(cohort.results(k), "fastgwa") for k in range(3)]
    read(tables[0], tables[1][:600], tables[2])
    assert "t1 lacks 50%. It has none on chromosome 2" in warnings_in(caplog)


def test_a_count_of_studies_is_no_sample_size(cohort, read, truth, caplog):
    rows = as_format(cohort.results(0).assign(n=1 + HALF), "gcta")
    with pytest.raises(InputError, match="seems to count studies"):
        read(rows)
    assert_z(read(rows, n=600), truth[0])


def test_a_row_without_a_result_sets_no_sample_size(cohort, read):
    table = cohort.results(0)
    table.loc[3, ["n", "beta", "se", "p"]] = 959852855, np.nan, np.nan, np.nan
    assert read(as_format(table, "fastgwa")).most_samples == 600


def test_a_confidence_interval_gives_the_error(cohort, read, truth):
    table = cohort.results(0)
    rows = as_format(table, "ssf").drop(columns=["standard_error", "neg_log_10_p_value"])
    lower, upper = (np.exp(table["beta"] + z * table["se"]) for z in (-1.96, 1.96))
    assert_z(read(rows.assign(ci_lower=lower, ci_upper=upper), n=600), truth[0])


def test_the_error_of_an_odds_ratio_is_not_that_of_its_logarithm(cohort, read, truth, caplog):
    rows = as_format(cohort.results(0), "ssf")
    assert_z(read(rows, n=600), truth[0])
    assert not warnings_in(caplog)
    errors = rows["standard_error"] * rows["odds_ratio"]
    assert_z(read(rows.assign(standard_error=errors), n=600), truth[0])
    assert "those of the odds ratio" in warnings_in(caplog)


def test_a_logarithm_of_p_is_not_its_negative(cohort, read):
    table = cohort.results(0)
    with pytest.raises(InputError, match="seem to be ln p"):
        read(as_format(table, "ssf").assign(neg_log_10_p_value=np.log(table["p"])), n=600)


def test_p_values_that_underflowed_lose_no_hit_in_silence(cohort, read, caplog):
    table = cohort.results(0)
    table.loc[3, ["beta", "se", "p"]] = 0.4, 0.01, 1.0
    assert read(as_format(table, "vcf")).z[0, 3] == pytest.approx(40 * np.sqrt(599 / 2198))
    table.loc[3, ["se", "p"]] = 0.0, 0.0
    with np.errstate(divide="ignore"):
        read(as_format(table, "saige"))
    assert "p-value of 0 and no standard error, such as rs3" in warnings_in(caplog)


@pytest.mark.parametrize("quotes", [['"near', "x"], ['"near', 'HLA"']])
def test_a_stray_quote_swallows_no_rows(quotes, tmp_path):
    notes = ["x", quotes[0], "x", quotes[1], "x"]
    lines = [f"rs{j}\tA\tG\t{j}\t{note}\n" for j, note in enumerate(notes)]
    (tmp_path / "f").write_text("".join(["SNP\tA1\tA2\tZ\tremark\n", *lines]))
    (rows,) = open_summaries([tmp_path / "f"])[0].parts[0].blocks()
    assert rows["z"].to_pylist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("LINE_CHARACTERS", 400, "line longer than the limit"),
        ("TABLE_COLUMNS", 8, "9 columns; the limit is 8"),
        ("TEXT_BYTES", 10_000, "which is the limit"),
    ],
)
def test_limits_apply(limit, value, message, cohort, read, monkeypatch):
    rows = as_format(cohort.results(0), "gcta").assign(remark=["x"] * 1199 + ["x" * 500])
    panel = gwas_brrr.read_plink(cohort.panel)
    monkeypatch.setattr(limits, limit, value)
    monkeypatch.setattr("gwas_brrr.io.sumstats.manifest._MANIFEST_BYTES", 0)
    with pytest.raises(InputError, match=message):
        read(rows, panel=panel)


def test_rows_of_spanning_deletions_are_no_loss(cohort, read, truth, caplog):
    table = as_format(cohort.results(0), "fastgwa")
    assert_z(read(pd.concat([table, table.assign(A1="*")])), truth[0])
    assert not warnings_in(caplog)


def test_percentages_of_quality_and_a_lone_interaction(cohort, read, truth, caplog):
    table = as_format(cohort.results(0), "fastgwa").assign(INFO=90, term="SNP:sex")
    table.loc[5, "INFO"] = 20
    assert_z(read(table, min_info=0.8), truth[0], without=[5])
    assert "as a percentage" in warnings_in(caplog)
    assert "only SNP:sex" in warnings_in(caplog)
