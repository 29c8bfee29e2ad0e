"""When the correction for unequal variance acts, what it leaves alone, and what the scan says."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import chi2

import gwas_brrr
from gwas_brrr.results.inflation import judge_inflation
from gwas_brrr.results.record import ScanRecord, ScanSettings
from gwas_brrr.results.rows import ScanRow
from gwas_brrr.results.table import finish_table
from tests.support.cli import run
from tests.support.data import read_tsv, write_plink, write_samples
from tests.support.nulls import most_rejections
from tests.support.unequal import QUICK, design, unequal_traits

IGNORE = "--ignore-unequal-variance"


def small(name, kind="all", share=0.5, n_genes=60, n_traits=12):
    rng = np.random.default_rng(1)
    cohort = design(name, rng, n_genes, share, 600)
    return cohort, unequal_traits(kind, rng, cohort.group, n_traits)


def named(cohort, **columns):
    return pd.DataFrame(columns, index=pd.Index(cohort.genotypes.samples["iid"], name="IID"))


def finding(caplog):
    return " ".join(line for line in caplog.messages if line.startswith("Unequal variance"))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("components", "autosomes, the variance of both traits and genotypes differs with PC1."),
        ("batch", "differs with COVAR2."),
        ("X", "sex chromosomes, the variance of both traits and genotypes differs with COVAR2."),
        ("X, sex in the file", "differs with the genotype file's sex."),
        ("X, no sex", "differs with sex, as heterozygosity shows it."),
    ],
)
def test_the_log_names_the_covariate(caplog, name, words):
    caplog.set_level("INFO")
    cohort, traits = small(name)
    cohort.scan(traits)
    assert words in finding(caplog)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("coding", ["labels", "codes", "dummies"])
def test_batches_are_found_however_they_are_written(caplog, coding):
    """The good batches are the even ones, so their codes show no trend."""
    caplog.set_level("INFO")
    cohort, traits = small("batch")
    batch = (2 * (np.arange(600) % 4) + cohort.group).astype(int)
    columns = {
        "labels": {"batch": [f"b{code}" for code in batch]},
        "codes": {"batch": batch},
        "dummies": {f"batch{code}": (batch == code) * 1 for code in range(1, 8)},
    }
    cohort.scan(traits, covar=named(cohort, **columns[coding]))
    assert "differs with batch" in finding(caplog)
    assert " and with " not in finding(caplog)


@pytest.mark.parametrize(("name", "kind"), [("X", "none"), ("components", "none"), ("X", "all")])
def test_one_difference_alone_changes_no_p_value(caplog, name, kind):
    """In the last case the traits differ by sex, and only the autosomes are tested."""
    caplog.set_level("INFO")
    cohort, traits = small(name, kind)
    flags = {} if kind == "none" else {"tile_kb": 0.02, "chr": "2-4"}
    cohort = cohort._replace(regions=None) if flags else cohort
    uncorrected = cohort.scan(traits, **flags, ignore_unequal_variance=True)
    pd.testing.assert_frame_equal(cohort.scan(traits, **flags), uncorrected, check_exact=True)
    assert not finding(caplog)


@pytest.mark.parametrize("kinship", [None, "auto"])
def test_x_is_corrected_alone_and_alike_in_any_scan(caplog, kinship):
    cohort, traits = small("X")

    def p_values(**flags):
        table = cohort._replace(regions=None).scan(traits, tile_kb=0.02, kinship=kinship, **flags)
        return table.set_index(["chrom", "region"])["p_omnibus"].sort_index()

    ours, uncorrected = p_values(threads=2), p_values(ignore_unequal_variance=True)
    assert ours.drop("X").equals(uncorrected.drop("X"))
    assert (ours["X"] != uncorrected["X"]).all()
    assert ours["X"].equals(p_values(chr="X")["X"])
    assert f"P-values there can be far too small. Leave out {IGNORE}" in finding(caplog)


def test_a_trait_without_female_cases_has_the_score_test_of_the_males(caplog):
    """Males have 4/3 of X's mean variance, so a score has 4/3 of the variance that is assumed."""
    caplog.set_level("INFO")
    cohort, _ = small("X")
    cases = cohort.group * (np.random.default_rng(2).random(600) < 0.4)
    flags = {"covar": cohort.group[:, None], "transform": "none"}
    ours, uncorrected = (
        cohort.scan(cases[:, None], ignore_unequal_variance=flag, **flags).set_index("region")
        for flag in (False, True)
    )
    ratios = chi2.isf(uncorrected["lm_min_p"][ours.index], 1) / chi2.isf(ours["lm_min_p"], 1)
    assert np.median(ratios) == pytest.approx(4 / 3, rel=0.05)
    assert "1 trait(s) with next to no cases in one group are shrunk (PHENO1)" in finding(caplog)


def test_a_strong_effect_is_one_signal_with_the_measured_traits_effects():
    """The effects are statsmodels', on the traits as they were given."""
    cohort, traits = small("X")
    x = np.asarray(cohort.genotypes)[:, 31]
    traits[:, :3] += 1.5 * x[:, None]
    traits[::7, 1] = np.nan
    flags = QUICK | cohort.flags | {"transform": "none", "permutations": 200}
    table, signals, effects, *_ = gwas_brrr.scan_signals(
        cohort.genotypes, traits, cohort.regions, **flags
    )
    assert signals["lead_snp"].tolist() == ["rs31"]
    assert table.set_index("region").loc["g10", "p_perm_omnibus"] == pytest.approx(1 / 201)
    predictors = sm.add_constant(np.column_stack([x, cohort.flags["covar"]]))
    expected = [sm.OLS(y, predictors, missing="drop").fit().tvalues[1] for y in traits.T]
    by_trait = effects.set_index("trait").loc[[f"PHENO{k + 1}" for k in range(12)]]
    np.testing.assert_allclose(by_trait["beta"] / by_trait["se"], expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind", "n_traits"), [("batch", "all", 60), ("X", "binary", 15)])
def test_permutations_confirm_no_false_hit(name, kind, n_traits):
    rng = np.random.default_rng(3)
    cohort = design(name, rng, 150, n_samples=1000)
    traits = unequal_traits(kind, rng, cohort.group, n_traits)
    scans = (
        cohort.scan(traits, permutations=39, permute_below=0.15, ignore_unequal_variance=flag)
        for flag in (False, True)
    )
    ours, uncorrected = ((table["p_perm_omnibus"] <= 0.05).sum() for table in scans)
    assert ours <= most_rejections(150 * 0.05, 0.05) < uncorrected


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, (cohort, traits) = tmp_path_factory.mktemp("unequal"), small("X", n_genes=20)
    counts, chromosomes = np.asarray(cohort.genotypes), cohort.genotypes.variants["chrom"]
    return [
        *("--bfile", write_plink(folder / "g", counts, chromosomes.tolist())),
        *("--pheno", write_samples(folder / "y.tsv", traits)),
        *("--covar", write_samples(folder / "c.tsv", cohort.group[:, None], ["sex"])),
        *("--tile-kb", 3, "--chains", 1, "--iterations", 200, "--threads", 1, "--no-report"),
    ]


def as_released(files, out, *flags):
    """Store what 0.2.0 did: the uncorrected rows, with a fingerprint that lacks the flag."""
    run("assoc", *files, *flags, IGNORE, "--out", out)
    record = ScanRecord.read(path := out.with_suffix(".assoc.json"))
    fingerprint = {part: value for part, value in record.fingerprint.items() if part != IGNORE}
    replace(record, fingerprint=fingerprint, checked_covariates=None).write(path)
    header = json.dumps({"format": 2, "fingerprint": fingerprint})
    out.with_suffix(".assoc.progress").write_text(f"{header}\n")
    return out.with_suffix(".assoc.tsv")


def test_an_earlier_run_goes_on_only_where_nothing_is_corrected(files, tmp_path):
    resume = ["assoc", *files, "--resume", "--out", tmp_path / "o"]
    table = as_released(files, tmp_path / "o")
    assert "which the earlier release lacked" in run(*resume, status=2)
    signals = ["assoc", *files, "--from-scan", table, "--out", tmp_path / "s"]
    assert "which the earlier release lacked" in run(*signals, status=2)
    assert "Resuming" in run(*resume, IGNORE)
    as_released(files, tmp_path / "o", "--chr", "2")
    assert "Resuming" in run(*resume, "--chr", "2")


def test_corrected_rows_are_merged_only_with_rows_that_need_no_correction(files, tmp_path):
    def scan(name, *flags):
        run("assoc", *files, *flags, "--out", tmp_path / name)
        return tmp_path / f"{name}.assoc.tsv"

    merge, x = ["merge", "--no-report", "--out", tmp_path / "m"], scan("x", "--chr", "X")
    whole = read_tsv(scan("whole")).set_index("region")["p_omnibus"]
    for autosomes in (
        as_released(files, tmp_path / "old", "--chr", "2-4"),
        scan("a", "--chr", "2-4"),
    ):
        assert "differs with sex" in run(*merge, autosomes, x)
        assert read_tsv(tmp_path / "m.assoc.tsv").set_index("region")["p_omnibus"].equals(whole)
    run("assoc", *files, "--from-scan", tmp_path / "m.assoc.tsv", "--out", tmp_path / "s")
    halves = as_released(files, tmp_path / "old", "--shard", "1/2"), scan("b", "--shard", "2/2")
    assert "which the earlier release lacked" in run(*merge, *halves, status=2)
    assert IGNORE in run(*merge, scan("c", "--shard", "1/2", IGNORE), halves[1], status=2)


def inflated(is_cis):
    """Sixty windows, 3 Mb apart, with low p-values throughout; every fourth is a hit."""
    same = {"chrom": "22", "n_snps": 1, "n_samples": 9, "status": "ok", "p_brrr": 0.1}
    p_values = np.where(np.arange(60) % 4, np.random.default_rng(0).uniform(0.01, 0.1, 60), 1e-9)
    cells = (
        {"region": f"G{n}", "start": 3_000_000 * n, "end": 3_000_000 * n + 9, "p_omnibus": p}
        | {"top_trait": f"gene{n if is_cis else n % 3}", "p_lm": p}
        for n, p in enumerate(p_values)
    )
    return finish_table([ScanRow.from_cells(same | one) for one in cells])


COMPONENTS = ["sex", "genoPC1", "genoPC2"]
FOUND = {"unequal_variance": {"autosomes": ["batch"]}, "has_structure": False}


@pytest.mark.parametrize(
    ("is_cis", "record", "said", "unsaid"),
    [
        (True, {"checked_covariates": COMPONENTS}, "suits true cis effects", "--pcs|is inflated"),
        (True, {"checked_covariates": []}, "Not checked: relatives and pop", "--pcs|is inflated"),
        (False, {"checked_covariates": COMPONENTS}, "with --kinship", "--pcs|is inflated|cis"),
        (False, {"checked_covariates": ["age"]}, "The result is inflated", "cis"),
        (False, {"checked_covariates": COMPONENTS, "has_structure": True}, "is inflated", "--pcs"),
        (False, {"has_structure": False}, "groups of unequal variance; batches", "points to"),
        (False, {"settings": ScanSettings(is_summary=True)}, "Not checked", "points to"),
        (False, {"settings": ScanSettings(ignores_unequal_variance=True), **FOUND}, IGNORE, "true"),
    ],
)
def test_the_summary_claims_only_what_was_checked(is_cis, record, said, unsaid):
    text = judge_inflation(inflated(is_cis), ScanRecord(**record)).text
    assert said in text
    assert not any(words in text for words in unsaid.split("|"))


def test_a_factor_near_zero_is_not_called_reassuring():
    text = judge_inflation(inflated(False).assign(p_omnibus=0.99), ScanRecord()).text
    assert "is 0.00, so far below 1" in text


def test_a_sparse_kinship_gives_what_a_dense_one_does(tmp_path):
    """For one trait the two are the same model, so only the order of their steps differs."""
    cohort, traits = small("batch", n_traits=1)
    traits = (traits + np.repeat(traits[::2], 2, axis=0)[::-1]) * 1.5 ** cohort.group[:, None]
    matrix, ids = np.kron(np.eye(300), [[1, 0.5], [0.5, 1]]), cohort.genotypes.samples["iid"]
    pairs = (f"{i}\t{j}\t{matrix[i, j]}\n" for i, j in zip(*np.tril(matrix).nonzero(), strict=True))
    (tmp_path / "k.grm.sp").write_text("".join(pairs))
    (tmp_path / "k.grm.id").write_text("".join(f"{name}\t{name}\n" for name in ids))
    dense, sparse, uncorrected = (
        np.log(cohort.scan(traits, **flags).set_index("region")["p_lm"]).sort_index()
        for flags in (
            {"kinship": matrix},
            {"kinship": tmp_path / "k.grm.sp"},
            {"kinship": matrix, "ignore_unequal_variance": True},
        )
    )
    assert np.abs(sparse - dense).max() < 0.05 < 0.5 < np.abs(uncorrected - dense).max()
