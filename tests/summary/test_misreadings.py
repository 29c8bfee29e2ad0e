"""Files and manifests that could give a plausible but wrong z-score."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from gwas_brrr import InputError
from gwas_brrr.io.sumstats.cohorts import open_cohorts
from gwas_brrr.io.sumstats.manifest import open_summaries
from gwas_brrr.sumstats.z_scores import numbers, scores_of
from tests.support.logs import warnings_in

SSF = "chromosome base_pair_location effect_allele other_allele "


def blocks(folder, text, manifest="trait file\nt f\n"):
    (folder / "f").write_text(text)
    (folder / "m").write_text(manifest)
    return [block for part in open_summaries(folder / "m")[0].parts for block in part.blocks()]


def scores(folder, *texts, corrects_p=False):
    """With so many samples that Student's distribution is the normal one."""
    return scores_of(blocks(folder, *texts)[0], 1e9, corrects_p)


@pytest.mark.parametrize("last", ["", "rs3 A G - -\n"])
def test_a_dash_is_an_allele_of_an_indel_and_not_an_unknown_one(tmp_path, last):
    (rows,) = blocks(tmp_path, f"SNP A1 A2 Z N\nrs1 A - 1 99\nrs2 - T 2 99\n{last}")
    assert rows["other_allele"].to_pylist()[:2] == ["-", "T"]
    assert rows["effect_allele"].to_pylist()[:2] == ["A", "-"]
    np.testing.assert_array_equal(numbers(rows, "z"), [1, 2, np.nan][: len(rows)])


@pytest.mark.parametrize("comment", ["", "# a remark\n"])
def test_a_p_value_below_the_range_of_floats_gives_its_z_score(tmp_path, caplog, comment):
    rows = "1 5 A G -0.3 2.5E-400\n1 6 A G 0.1 0.05\n1 7 A G 0.3 0\n"
    z = scores(tmp_path, f"{SSF}beta p_value\n{rows}{comment}").z.astype(float)
    assert (norm.logcdf(z[0]) + np.log(2)) / np.log(10) == pytest.approx(np.log10(2.5) - 400)
    np.testing.assert_allclose(z[1:], [1.959964, np.nan], rtol=1e-6)
    assert "p-value of 0 and no standard error, such as 1:7" in warnings_in(caplog)


def test_an_effect_rounded_to_nothing_has_no_sign_for_a_small_p_value(tmp_path):
    found = scores(tmp_path, f"{SSF}odds_ratio p_value\n1 5 A G 1.00 1e-9\n1 6 A G 1.00 0.9\n")
    assert found.is_contradicted.tolist() == [True, False]


@pytest.mark.parametrize("size", ["p_value", "standard_error"])
def test_an_odds_ratio_is_no_beta(tmp_path, size):
    def rows(effects):
        lines = (f"1 {n} A G {effect:.4f} 0.3\n" for n, effect in enumerate(effects, 1))
        return f"{SSF}beta {size}\n{''.join(lines)}"

    logarithms = np.random.default_rng(0).normal(0, 0.3, 200)
    with pytest.raises(InputError, match=r"look like odds ratios.*odds_ratio"):
        blocks(tmp_path, rows(np.exp(logarithms)))
    increasing = np.abs(logarithms) / np.median(np.abs(logarithms))
    assert (scores(tmp_path, rows(increasing)).z > 0).all()


def test_a_logarithm_is_no_odds_ratio(tmp_path):
    with pytest.raises(InputError, match=r"odds ratio -0\.1.*beta"):
        blocks(tmp_path, f"{SSF}odds_ratio p_value\n1 5 A G 0.2 0.01\n1 6 A G -0.1 0.3\n")


def test_quoted_decimal_commas_beside_a_comment(tmp_path):
    (rows,) = blocks(tmp_path, 'SNP,A1,A2,Z,N\nrs1,A,G,"1,5",99\n# a remark\n')
    assert rows["z"].to_pylist() == [1.5]


def test_a_covariates_rows_stay_out_when_a_manifest_names_the_columns(tmp_path):
    text = "ID A1 TEST BETA SE\nrs1 A age 9 1\nrs1 A ADD 2 1\n"
    (rows,) = blocks(tmp_path, text, "trait file effect_allele id beta se\nt f A1 ID BETA SE\n")
    assert rows["beta"].to_pylist() == [2]


def test_a_named_effect_is_not_mixed_with_the_formats_own(tmp_path):
    text = "ID A1 OBS_CT BETA SE T_STAT P B2 SE2\nrs1 A NA 2 1 2 0.0455 5 2\n"
    found = scores(tmp_path, text, "trait file beta se\nt f B2 SE2\n", corrects_p=True)
    assert found.z.tolist() == [2.5]
    with pytest.raises(InputError, match="no column for a signed effect"):
        blocks(tmp_path, text, "trait file beta\nt f B2\n")
    text = "CHROM GENPOS ID ALLELE0 ALLELE1 BETA SE LOG10P P2\n1 5 rs1 A G 1 1 7 0.01\n"
    assert blocks(tmp_path, text, "trait file p\nt f P2\n")[0]["log10p"].to_pylist() == [2]


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ("trait file other_allele\nt f A1\n", "A1 as both its effect_allele and its other_allele"),
        ("trait file\nt f\nu f\n", "line 3, .* as line 2"),
    ],
)
def test_a_manifest_that_names_one_thing_twice_is_refused(tmp_path, manifest, message):
    with pytest.raises(InputError, match=message):
        blocks(tmp_path, "SNP A1 A2 Z\nrs1 A G 1\n", manifest)


def test_each_row_of_a_manifest_keeps_its_own_sample_size(tmp_path):
    (tmp_path / "x").write_text("SNP A1 A2 Z\nrs2 A G 1\n")
    found = blocks(tmp_path, "SNP A1 A2 Z\nrs1 A G 1\n", "trait file n\nt f 900\nt x 500\n")
    assert [block["n"].to_pylist() for block in found] == [[900], [500]]
    (tmp_path / "m").write_text("trait file n\nt f NA\nt x 500\n")
    assert open_summaries(tmp_path / "m")[0].n_samples == 500


@pytest.mark.parametrize("manifest", ["trait file\nt f\n", "cohort trait file\nc t f\n"])
def test_a_misspelt_effect_allele_is_refused_and_not_left_to_the_format(tmp_path, manifest):
    (tmp_path / "f").write_text("SNP A1 A2 Z\nrs1 A G 1\n")
    (tmp_path / "m").write_text(manifest)
    with pytest.raises(InputError, match="No file has the column 'A_2'"):
        open_cohorts(tmp_path / "m", {"effect_allele": "A_2"})
    (cohort,) = open_cohorts(tmp_path / "m", {"effect_allele": "A2"})
    assert next(cohort.traits[0].parts[0].blocks())["effect_allele"].to_pylist() == ["G"]


def test_counts_and_positions_are_no_z_scores():
    frame = pd.DataFrame({"effect_allele": "A", "hdl": [0.5, 2.0], "N": [5000, 4990]})
    with pytest.raises(InputError, match=r"column N .* no z-scores"):
        open_summaries(frame)
    assert [one.trait for one in open_summaries(frame.rename(columns=str.lower))] == ["hdl"]
