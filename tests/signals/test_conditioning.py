"""Conditioning equals adding a covariate, and lead effects equal plink2's."""

import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gwas_brrr
from gwas_brrr import InputError
from gwas_brrr.sources import dense
from gwas_brrr.stats import region as directions
from gwas_brrr.variants.index import listed_ids
from tests.support.cli import run
from tests.support.data import InMemory, linked_counts, read_tsv, write_plink, write_samples
from tests.support.planted import traits_of

OPTIONS = {"tile_kb": 0.02, "permutations": 0}


@pytest.fixture(scope="module")
def study():
    """Two signals in neighbouring windows, with some LD between them."""
    rng = np.random.default_rng(1)
    counts, covariates = linked_counts(rng, 1200, 100, linkage=0.85), rng.normal(size=(1200, 2))
    traits = np.log(traits_of(rng, counts, {37: 300, 42: -200})) + 0.2 * covariates[:, :1]
    return counts, traits, covariates


def test_condition_equals_a_covariate(study, tmp_path):
    counts, traits, covariates = study
    genotypes = InMemory(counts)
    covar = np.column_stack([covariates, counts[:, [37, 90]]])
    expected = gwas_brrr.scan(genotypes, traits, covar=covar, **OPTIONS)
    (tmp_path / "ids").write_text("rs90\nrs_absent\n")
    for flags in (
        {"condition": "rs37,rs90"},
        {"condition": "rs37", "condition_list": tmp_path / "ids"},
    ):
        ours = gwas_brrr.scan(genotypes, traits, covar=covariates, **flags, **OPTIONS)
        pd.testing.assert_frame_equal(ours, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"condition": "rs1,rs370"}, "no variant rs370 to condition on. Did you mean"),
        ({"condition_list": ["a", "b"]}, "no variant a, b"),
        ({"condition_list": []}, "name no variant"),
    ],
)
def test_a_snp_that_is_not_there_is_refused(study, flags, message):
    with pytest.raises(InputError, match=message):
        gwas_brrr.scan(InMemory(study[0]), study[1], **flags, **OPTIONS)


@pytest.mark.parametrize(
    "text",
    [
        "# rs3 is left out\nrs1\n#rs4 rs3\nrs2 # in LD with rs3\n",
        "rs1,rs2\n",
        "rs1, rs2,\n",
        "SNP;Remark\nrs1;seen twice\nrs2;\n",
        '"","SNP","clump"\n"1","rs1","rs3,rs4"\n"2","rs2",""\n',
        "#CHROM ID SP2\n1 rs1 rs3,rs4\n1 rs2 .\n",
    ],
)
def test_forms_of_a_list(tmp_path, text):
    genotypes = InMemory(np.zeros((2, 5)))
    (tmp_path / "ids").write_text(text)
    assert listed_ids(tmp_path / "ids", genotypes) & {*genotypes.labels} == {"rs1", "rs2"}


def test_an_id_with_a_semicolon_stays_whole(tmp_path):
    genotypes = InMemory(np.zeros((2, 3)))
    genotypes.variants.loc[0, "id"] = "rs1;rs2"
    (tmp_path / "ids").write_text("rs1;rs2\n")
    assert listed_ids(tmp_path / "ids", genotypes) == {"rs1;rs2"}


@pytest.mark.parametrize("is_large", [False, True])
def test_p_conditional_is_that_of_a_scan_conditioned_on_the_other_lead(
    study, monkeypatch, is_large
):
    """The scan also fits the factors and the tests' weights again, so it is close, not equal."""
    if is_large:
        for module in (directions, dense):
            monkeypatch.setattr(module, "MAX_EXACT", 10)
        monkeypatch.setattr(directions, "_N_LEADING", 12)
    counts, traits, covariates = study
    options = {"covar": covariates, **OPTIONS}
    table, signals, *_ = gwas_brrr.scan_signals(InMemory(counts), traits, **options)
    assert signals["lead_snp"].tolist() == ["rs37", "rs42"]
    assert table["signal"].notna().equals(table["p_omnibus"] < 0.05 / 5)
    for row, other in zip(signals.itertuples(), ["rs42", "rs37"], strict=True):
        given = gwas_brrr.scan(InMemory(counts), traits, condition=other, **options)
        expected = given.set_index("region").loc[row.lead_region, "p_omnibus"]
        assert np.log(row.p_conditional) == pytest.approx(np.log(expected), rel=0.02)
        assert np.log(row.p_omnibus) != pytest.approx(np.log(expected), rel=0.2)


def test_lead_effects_equal_plink2_glm_with_missing_calls(study, plink2, tmp_path):
    counts, traits, covariates = study
    counts = np.where(np.random.default_rng(2).random(counts.shape) < 0.03, np.nan, counts)
    design = np.column_stack([np.ones(1200), covariates])
    adjusted = traits - design @ np.linalg.lstsq(design, traits, rcond=None)[0]
    adjusted /= adjusted.std(axis=0, ddof=3)
    files = ["--bfile", write_plink(tmp_path / "g", counts)]
    files += ["--covar", write_samples(tmp_path / "c", covariates, ["a", "b"])]
    theirs = ["--pheno", write_samples(tmp_path / "a", adjusted), "--out", tmp_path / "p"]
    glm = ["--glm", "hide-covar", "omit-ref", "cols=+a1freq"]
    subprocess.run([plink2, *files, *theirs, *glm], check=True, capture_output=True)
    ours = ["--pheno", write_samples(tmp_path / "t", traits), "--transform", "none", "--no-report"]
    run("assoc", *files, *ours, "--tile-kb", 2, "--permutations", 0, "--out", tmp_path / "o")
    effects = read_tsv(tmp_path / "o.lead_effects.tsv")
    assert len(effects) == 2 * 6
    for row in effects.itertuples():
        expected = read_tsv(tmp_path / f"p.{row.trait}.glm.linear").set_index("ID").loc[row.snp]
        assert (row.effect_allele, row.other_allele) == (expected["A1"], expected["REF"])
        numbers = expected[["A1_FREQ", "BETA", "SE", "P"]].astype(float)
        np.testing.assert_allclose([row.frequency, row.beta, row.se, row.p], numbers, rtol=2e-4)


def test_lead_effects_under_kinship_are_those_of_generalised_least_squares(tmp_path, caplog):
    rng = np.random.default_rng(3)
    counts, kinship = linked_counts(rng, 400, 5), np.kron(np.eye(50), np.ones((8, 8))) / 2
    kinship += np.eye(400) / 2
    trait = (
        0.6 * counts[:, 2]
        + np.linalg.cholesky(kinship) @ rng.normal(size=400)
        + rng.normal(size=400)
    )
    np.savetxt(tmp_path / "k.txt", kinship)
    caplog.set_level("INFO")
    options = {"kinship": tmp_path / "k.txt", "transform": "none", **OPTIONS}
    row = gwas_brrr.scan_signals(InMemory(counts), trait, **options).lead_effects.iloc[0]
    h2 = float(caplog.text.partition("Heritability: PHENO1 ")[2][:4])
    fit = sm.GLS(trait, sm.add_constant(counts[:, 2]), h2 * kinship + (1 - h2) * np.eye(400)).fit()
    assert row["beta"] / row["se"] == pytest.approx(fit.tvalues[1], rel=0.01)
    assert row["beta"] == pytest.approx(fit.params[1] / trait.std(), rel=0.05)
