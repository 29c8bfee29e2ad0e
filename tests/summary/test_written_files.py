"""``--write-sumstats``: each trait's GWAS in GWAS-SSF, and the folder around the files."""

import gzip
import hashlib
import shutil
import subprocess
from decimal import Decimal

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from scipy.stats import norm

import gwas_brrr
from gwas_brrr.errors import InputError
from gwas_brrr.io.sumstats.folder import read_correlation, read_description
from gwas_brrr.io.sumstats.ssf_rows import TraitRows, trait_texts
from gwas_brrr.stats.marginal.student import student_log_p
from tests.support.cli import run
from tests.support.data import InMemory, linked_counts, read_tsv, write_plink, write_samples
from tests.support.paths import ROOT
from tests.support.tables import assert_same_p, assert_same_results

QUICK = {"permutations": 0, "chains": 1, "iterations": 50, "threads": 1}
FLAGS = [f"--{name}={value}" for name, value in QUICK.items()] + ["--no-report", "--write-sumstats"]
STANDARD = [
    "chromosome",
    "base_pair_location",
    "effect_allele",
    "other_allele",
    "beta",
    "standard_error",
    "effect_allele_frequency",
    "p_value",
    "rsid",
    "n",
]
PLINK = {"beta": "BETA", "standard_error": "SE", "p_value": "P", "n": "OBS_CT"}
NAMES = ["HDL/C", "b", "women", "=d"]


def read_folder(folder, **options):
    traits = read_description(folder).traits
    return {one.name: read_tsv(folder / one.file, na_values="#NA", **options) for one in traits}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Sibships of four, with missing cells and calls. One trait is measured in one sex."""
    rng, folder, n = np.random.default_rng(1), tmp_path_factory.mktemp("written"), 400
    counts = linked_counts(rng, n, 240, linkage=0.3)
    counts = np.where(rng.random(counts.shape) < 0.6, counts[np.arange(n) // 4], counts)
    covariates = np.column_stack([rng.normal(size=n), np.arange(n) % 2])
    traits = rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)) + covariates.sum(axis=1)[:, None]
    traits += counts @ rng.normal(0, 0.07, (240, 4)) + np.outer(counts[:, 10], [1.5, 0, 0, 1])
    traits = (traits + 50) * [1, 1e-4, 300, 1]
    traits[rng.random((n, 4)) < [0, 0.03, 0, 0.4]] = np.nan
    traits[covariates[:, 1] == 1, 2] = np.nan
    counts[:, ::2] = np.where(rng.random((n, 120)) < 0.03, np.nan, counts[:, ::2])
    chromosomes = np.repeat(["1", "2", "3"], 80)
    flags = ["--bfile", write_plink(folder / "g", counts, chromosomes)]
    flags += ["--pheno", write_samples(folder / "t", traits, NAMES)]
    return [*flags, "--covar", write_samples(folder / "c", covariates, ["age", "sex"])]


def assert_equals_plink2(ours, path):
    theirs = read_tsv(path).set_index("ID").loc[ours["rsid"]]
    assert (ours["effect_allele"].to_numpy() == theirs["A1"]).all()
    for our_name, name in (PLINK | {"effect_allele_frequency": "A1_FREQ"}).items():
        np.testing.assert_allclose(ours[our_name], theirs[name], rtol=3e-5, atol=1e-300)


def glm(plink2, out, *flags):
    words = [plink2, *flags, "--glm", "hide-covar", "omit-ref", "cols=+a1freq", "--threads", 1]
    words += ["--covar-variance-standardize", "--out", out]
    subprocess.run(list(map(str, words)), check=True, capture_output=True)


@pytest.mark.parametrize("transform", ["none", "rint"])
def test_files_equal_plink2s_with_missing_cells_and_calls(files, plink2, tmp_path, transform):
    printed = run("assoc", *files, *FLAGS, "--transform", transform, "--out", tmp_path / "o")
    assert "would reveal" not in printed
    renamed = read_tsv(files[3]).set_axis(["FID", "IID", *"abcd"], axis=1)
    renamed.to_csv(tmp_path / "t", sep="\t", index=False, na_rep="NA")
    flags = [*files[:2], *files[4:], "--pheno", tmp_path / "t"]
    flags += ["--pheno-quantile-normalize"] * (transform == "rint")
    glm(plink2, tmp_path / "p", *flags)
    written = read_folder(tmp_path / "o.sumstats")
    for rows, name in zip(written.values(), "abcd", strict=True):
        assert list(rows) == STANDARD
        assert len(rows) == 240
        assert_equals_plink2(rows, tmp_path / f"p.{name}.glm.linear")


@pytest.mark.slow
def test_files_equal_plink2s_on_real_mice(shared, full, plink2, tmp_path):
    mice = shared / "data/mice"
    flags = ["--bfile", mice / "geno", "--pheno", mice / "pheno.tsv", "--covar", mice / "covar.tsv"]
    flags += [] if full else ["--chr", 19]
    ours = ["--transform", "none", "--out", tmp_path / "o"]
    run("assoc", *flags, *FLAGS, *ours, *([] if full else ["--shard", "1/2"]))
    glm(plink2, tmp_path / "p", *flags)
    written = read_folder(tmp_path / "o.sumstats")
    assert len(written) == 19
    for name, rows in written.items():
        assert len(rows) > 50
        assert_equals_plink2(rows, tmp_path / f"p.{name}.glm.linear")


@pytest.mark.slow
@pytest.mark.parametrize("kinship", [[], ["--kinship", "auto"]], ids=["plain", "loco"])
def test_shards_merge_to_the_whole_and_agree_with_the_leads(files, tmp_path, kinship):
    flags = ["assoc", *files, *FLAGS, *kinship, "--tile-kb", 2, "--build", "grch38"]
    run(*flags, "--out", tmp_path / "whole")
    for part in (1, 2):
        run(*flags, "--shard", f"{part}/2", "--out", tmp_path / f"part{part}")
    assert read_description(tmp_path / "part2.sumstats").shard == "2/2"
    run("merge", *tmp_path.glob("part?.assoc.tsv"), "--no-report", "--out", tmp_path / "merged")
    whole, merged = tmp_path / "whole.sumstats", tmp_path / "merged.sumstats"
    description, written = read_description(whole), read_folder(whole)
    assert read_description(merged) == description
    for name, rows in read_folder(merged).items():
        assert_same_results(rows, written[name], 1e-4)
    np.testing.assert_allclose(*(read_correlation(f, description) for f in (merged, whole)), 1e-5)

    leads = read_tsv(tmp_path / "whole.lead_effects.tsv").query("snp == 'rs10'")
    for trait, lead in zip(description.traits, leads.itertuples(), strict=True):
        row = written[trait.name].set_index("rsid").loc["rs10"]
        # Under kinship, x'V^-1 x is approximate for missing cells, and the SD is the model's.
        is_exact = not kinship or trait.n_samples == 400
        z = row["beta"] / row["standard_error"]
        assert z == pytest.approx(lead.beta / lead.se, rel=1e-3 if is_exact else 0.03)
        assert row["beta"] / trait.sd == pytest.approx(lead.beta, rel=0.1 if kinship else 1e-4)
        assert row["n"] == lead.n
        metadata = yaml.safe_load((merged / f"{trait.file}-meta.yaml").read_text())
        content = (merged / metadata["data_file_name"]).read_bytes()
        assert metadata["data_file_md5sum"] == hashlib.md5(content).hexdigest()
        assert metadata["trait_description"] == [trait.name]
        assert metadata["genome_assembly"] == "GRCh38"
        assert metadata["adjusted_covariates"] == ["age", "sex"]
        assert "shard" not in metadata["author_notes"]


def test_alleles_of_few_measured_samples_are_left_out(tmp_path, caplog):
    """Whichever allele is the rare one, and however many samples have a trace of it."""
    rng, counts = np.random.default_rng(2), np.zeros((3000, 7))
    counts[:5, 0], counts[:4, 1], counts[10:14, 2] = 1, 1, 2
    counts[:, 3], counts[:, 4], counts[:, 5] = 2 - counts[:, 0], 2 - counts[:, 1], 1 + counts[:, 1]
    counts[:, 6] = np.append(1, rng.uniform(0, 0.01, 2999))
    traits = rng.normal(size=(3000, 2))
    traits[0, 1] = np.nan
    with caplog.at_level("INFO", "gwas_brrr"):
        gwas_brrr.scan(InMemory(counts), traits, maf=0, write_sumstats=tmp_path / "f", **QUICK)
    first, second = read_folder(tmp_path / "f").values()
    assert (first["rsid"].tolist(), len(second)) == (["rs0", "rs3"], 0)
    assert "12 whose allele fewer than 5" in caplog.text
    assert "PHENO1 and PHENO2 differ by fewer than 5" in caplog.text
    assert "with only one of those traits: s0000000 s0000000." in caplog.text
    for path in (tmp_path / "f").iterdir():
        content = path.read_bytes()
        assert b"s000" not in (gzip.decompress(content) if path.suffix == ".gz" else content)


def test_a_snp_that_is_uncalled_in_every_case_has_no_row(tmp_path):
    """Rounding alone would give it an error near 0, and so all the weight in a meta-analysis."""
    counts, trait = linked_counts(np.random.default_rng(8), 200, 30), np.arange(200)[:, None] < 3
    counts[:3, 1:] = np.nan
    gwas_brrr.scan(InMemory(counts), trait * 1.5, write_sumstats=tmp_path / "f", **QUICK)
    assert read_folder(tmp_path / "f")["PHENO1"]["rsid"].tolist() == ["rs0"]


def test_dosages_and_a_p_value_below_any_float(tmp_path):
    """The twins are statsmodels' fit and mpmath's incomplete beta function."""
    rng = np.random.default_rng(3)
    counts = np.clip(linked_counts(rng, 2000, 3) + rng.normal(0, 0.1, (2000, 3)), 0, 2)
    trait = 3 * counts[:, :1] + rng.normal(size=(2000, 1))
    counts[:40, 0] = np.nan
    options = QUICK | {"transform": "none", "write_sumstats": tmp_path / "f"}
    gwas_brrr.scan(InMemory(counts), trait, **options)
    row = read_folder(tmp_path / "f", dtype={"p_value": str})["PHENO1"].iloc[0]
    fit = sm.OLS(trait, sm.add_constant(counts[:, 0]), missing="drop").fit()
    found = row[["beta", "standard_error", "n"]].tolist()
    assert found == pytest.approx([fit.params[1], fit.bse[1], 1960], rel=1e-5)
    expected = mpmath.betainc(979, 0.5, 0, 1958 / (1958 + fit.tvalues[1] ** 2), regularized=True)
    assert expected < mpmath.mpf("1e-400")
    assert mpmath.mpf(row["p_value"]) / expected == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("dof", [1, 49, 50, 1000, 14_000])
def test_students_tail_equals_mpmaths(dof):
    t = np.array([0, -0.3, 2.2, 2.3, 9.9, 10.1, -37, 38, 300, 1e5])
    x = [mpmath.mpf(dof) / (dof + mpmath.mpf(one) ** 2) for one in t]
    expected = [mpmath.log(mpmath.betainc(dof / 2, 0.5, 0, one, regularized=True)) for one in x]
    np.testing.assert_allclose(student_log_p(t, np.array(dof)), np.array(expected, float), 0, 1e-7)


def test_numbers_are_written_as_python_rounds_them():
    rng = np.random.default_rng(4)
    edges = [0, 1, -1, 10, 1e5, 999999.7, 1e6, 1e-4, 0.99999996e-4, 1e-5, 120000, -2.5e-200, 1e200]
    values = np.append(edges, rng.normal(size=500) * 10.0 ** rng.integers(-9, 9, 500))[:, None]
    log_p = -np.append([0, 1e-9, np.log(10), 1e6], 10 ** rng.uniform(-3, 4, 509))[:, None]
    counts, is_written = rng.integers(0, 10**7, values.shape), np.ones(values.shape, bool)
    rows = TraitRows(values, values, values * np.nan, log_p, counts, is_written)
    (text,) = trait_texts("1", InMemory(counts.T).variants, None, rows)
    lines = [line.split("\t") for line in text.decode().splitlines()]
    assert [float(cells[4]) for cells in lines] == [float(f"{one:.6g}") for one in values[:, 0]]
    np.testing.assert_allclose(
        [float(Decimal(cells[7]).ln()) for cells in lines], log_p[:, 0], 0, 6e-6
    )
    assert [int(cells[9]) for cells in lines] == counts[:, 0].tolist()
    assert {cells[6] for cells in lines} == {"#NA"}


@pytest.mark.parametrize(
    ("labels", "written", "is_sorted"),
    [
        (["chr2", "chr10", "chrX", "chrY"], ["2", "10", "23", "24"], True),
        (["1", "MT", "X", "XY"], ["1", "25", "23", "23"], False),
        (["23", "29", "scaffold_7", "X"], ["23", "29", "scaffold_7", "X"], True),
    ],
)
def test_chromosomes_and_ids_follow_the_standard(tmp_path, labels, written, is_sorted):
    rng = np.random.default_rng(5)
    genotypes = InMemory(linked_counts(rng, 100, 4))
    genotypes.variants = genotypes.variants.assign(chrom=labels, id=["rs1", "AX-7", ".", "rs4b"])
    gwas_brrr.scan(genotypes, rng.normal(size=(100, 1)), write_sumstats=tmp_path / "f", **QUICK)
    rows = read_folder(tmp_path / "f", dtype=str)["PHENO1"]
    assert rows["chromosome"].tolist() == written
    assert rows["rsid"].dropna().tolist() == ["rs1"]
    assert rows["marker"].tolist() == ["rs1", "AX-7", f"{labels[2]}:3:G:A", "rs4b"]
    metadata = yaml.safe_load((tmp_path / "f/PHENO1.tsv.gz-meta.yaml").read_text())
    assert (metadata["is_sorted"], metadata["genome_assembly"]) == (is_sorted, "NR")


def test_x_y_and_mt_are_read_back_without_a_warning(tmp_path, caplog):
    rng = np.random.default_rng(7)
    panel = InMemory(linked_counts(rng, 300, 80))
    panel.variants = panel.variants.assign(chrom=np.repeat(["chr1", "chrM", "chrX", "chrY"], 20))
    gwas_brrr.scan(panel, rng.normal(size=(300, 2)), write_sumstats=tmp_path / "f", **QUICK)
    caplog.clear()
    with caplog.at_level("WARNING", "gwas_brrr"):
        table = gwas_brrr.scan_summary(tmp_path / "f", panel, tile_kb=1, threads=1)
    assert table["n_snps"].tolist() == [20] * 4
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_a_control_and_a_conditioned_scan_say_so(files, tmp_path):
    run(
        "assoc",
        *files,
        *FLAGS,
        "--shuffle",
        "--condition",
        "rs11",
        "--chr",
        1,
        "--out",
        tmp_path / "o",
    )
    description = read_description(tmp_path / "o.sumstats")
    assert (description.is_shuffled, description.conditioned_on) == (True, ("rs11",))
    assert "NEGATIVE CONTROL" in (tmp_path / "o.sumstats/b.tsv.gz-meta.yaml").read_text()
    rows = read_folder(tmp_path / "o.sumstats")["HDL/C"]
    assert "rs11" not in rows["rsid"].tolist()
    assert rows["p_value"].min() > 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"write_sumstats": True}, "takes the path"),
        ({"write_sumstats": "."}, "a folder with a name"),
        ({"rare": True}, "without --rare"),
        ({"build": "GRCh 38"}, "one word"),
        ({"write_sumstats": None, "build": "hg19"}, "--build is for --write-sumstats"),
        ({"from_scan": "a.assoc.tsv", "build": "hg19"}, "--build cannot change"),
        ({"pheno": None, "sumstats": "a.tsv", "condition": "rs1"}, "would not change"),
    ],
)
def test_what_cannot_be_written_is_refused(files, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        gwas_brrr.scan(files[1], **{"pheno": files[3], "write_sumstats": tmp_path / "f"} | options)
    assert not (tmp_path / "f").exists()


def test_the_digits_and_the_correlation_keep_a_sum_of_traits(tmp_path):
    """A sum's score is the sum of its parts', so that direction has no variance at all."""
    rng = np.random.default_rng(6)
    traits = rng.normal(size=(300, 2)) @ [[1, 0, 1], [0, 3, 3]]
    options = QUICK | {"transform": "none", "write_sumstats": tmp_path / "f"}
    gwas_brrr.scan(InMemory(linked_counts(rng, 300, 50)), traits, **options)
    correlation = read_correlation(tmp_path / "f", read_description(tmp_path / "f"))
    np.testing.assert_allclose(correlation, np.corrcoef(traits.T), rtol=0, atol=1e-12)
    t = np.array([r["beta"] / r["standard_error"] for r in read_folder(tmp_path / "f").values()])
    z = t * np.sqrt(299 / (298 + t**2))
    assert np.abs(np.linalg.eigh(correlation)[1][:, 0] @ z).max() < 1e-4


@pytest.mark.slow
def test_combined_files_follow_the_inverse_variance_formula(files, tmp_path):
    """The second cohort lacks a trait and a chromosome. One folder alone is written unchanged."""
    folders, names = [tmp_path / "first", tmp_path / "second"], [f"s{i}" for i in range(400)]
    own = [{"keep": names[:240]}, {"keep": names[240:], "pheno_name": NAMES[:2], "chr": "1,2"}]
    for folder, options in zip(folders, own, strict=True):
        gwas_brrr.scan(files[1], files[3], covar=files[5], write_sumstats=folder, **QUICK | options)
    gwas_brrr.scan_summary(folders, files[1], write_sumstats=tmp_path / "both", threads=1)
    gwas_brrr.scan_summary(folders[0], files[1], write_sumstats=tmp_path / "alone", threads=1)
    first, second, both, alone = map(read_folder, [*folders, tmp_path / "both", tmp_path / "alone"])
    for name, rows in both.items():
        parts = pd.concat([cohort[name] for cohort in (first, second) if name in cohort])
        weights = parts["standard_error"] ** -2
        sums = parts.assign(w=weights, b=weights * parts["beta"]).groupby("rsid")[["w", "b", "n"]]
        sums = sums.sum().loc[rows["rsid"]]
        assert len(rows) == 240
        np.testing.assert_allclose(rows["beta"], sums["b"] / sums["w"], rtol=2e-5, atol=1e-7)
        np.testing.assert_allclose(rows["standard_error"], sums["w"] ** -0.5, rtol=2e-5)
        assert_same_p(rows["p_value"], 2 * norm.sf(sums["b"].abs() / sums["w"] ** 0.5), 1e-4)
        assert rows["n"].tolist() == sums["n"].tolist()
        # Only the p-value differs, as the files do not give the covariates' degrees of freedom.
        assert_same_results(*(one[name].drop(columns="p_value") for one in (alone, first)), 2e-5)
    description = read_description(tmp_path / "both")
    assert (description.n_cohorts, description.n_samples, description.is_exact) == (2, 400, False)
    # Each pair's is sum_c w_ck w_cl R_c,kl, with a typical SNP's weights.
    stored = [read_correlation(one, read_description(one)).iloc[0, 1] for one in folders]
    errors = [
        pd.concat([one[name].set_index("rsid")["standard_error"] for name in NAMES[:2]], axis=1)
        for one in (first, second)
    ]
    weights = np.array([one**-2 for one in errors[0].align(errors[1], join="inner", axis=0)])
    by_snp = stored @ np.sqrt(weights / weights.sum(axis=0)).prod(axis=2)
    low, high = np.quantile(by_snp, [0.25, 0.75])
    combined = read_correlation(tmp_path / "both", description)
    assert low < combined.loc[NAMES[0], NAMES[1]] < high


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("description.json", None, "did not finish"),
        ("description.json", "{", "is damaged"),
        ("description.json", '{"format_version": 2}', "later release"),
        ("met1.tsv.gz", None, "lacks met1.tsv.gz"),
        ("correlation.tsv", "trait\tt0\nt0\t1\n", "its traits are not"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, file, content, message):
    folder = shutil.copytree(ROOT / "tests/data/version1.sumstats", tmp_path / "f")
    (folder / file).unlink()
    if content:
        (folder / file).write_text(content)
    with pytest.raises(InputError, match=message):
        read_correlation(folder, read_description(folder))


def test_chromosomes_merge_if_only_one_has_other_ids_than_rsids(tmp_path):
    rng = np.random.default_rng(9)
    pheno = write_samples(tmp_path / "p.tsv", rng.normal(size=(100, 1)))
    for chrom, ids in (("1", ["rs1", "rs2"]), ("2", ["rs3", "AX-4"])):
        bfile = write_plink(tmp_path / f"g{chrom}", linked_counts(rng, 100, 2), chrom, ids=ids)
        run("assoc", "--bfile", bfile, "--pheno", pheno, *FLAGS, "--out", tmp_path / f"o{chrom}")
    run("merge", *tmp_path.glob("o?.assoc.tsv"), "--no-report", "--out", tmp_path / "merged")
    (rows,) = read_folder(tmp_path / "merged.sumstats").values()
    assert rows["marker"].tolist() == ["rs1", "rs2", "rs3", "AX-4"]
