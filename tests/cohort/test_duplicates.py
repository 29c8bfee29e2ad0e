"""Planted copies of samples are found, and relatives are not."""

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.relatedness.duplicates import find_duplicates
from gwas_brrr.results.inflation import judge_inflation
from gwas_brrr.results.record import ScanRecord
from gwas_brrr.variants.dosages import DosageReader
from tests.support.cli import run
from tests.support.data import InMemory, linked_counts, read_tsv, write_plink, write_samples

N = 600
PLANTED = {(n, N - 10 + n) for n in range(10)}


def counts_of(rng, n_samples=N, n_snps=600, highest=0.5):
    return rng.binomial(2, rng.uniform(highest / 10, highest, n_snps), (n_samples, n_snps)) * 1.0


def pairs_in(counts, traits=None):
    traits = np.zeros((len(counts), 1)) if traits is None else traits
    found = find_duplicates(DosageReader(InMemory(counts), np.arange(len(counts)), 0, 1), traits)
    return set(map(tuple, found.pairs.tolist())), found.is_complete


@pytest.mark.parametrize("form", ["exact", "errors", "dosages", "exome", "inbred", "major"])
def test_copies_are_found(form):
    rng = np.random.default_rng(1)
    counts = counts_of(rng)
    if form == "exome":
        counts = np.hstack([counts[:, :150], counts_of(rng, N, 2850, 0.002)])[
            :, rng.permutation(3000)
        ]
    if form == "inbred":
        counts = 2.0 * (counts > 0)
    counts[-10:] = counts[:10]
    if form == "errors":
        counts = np.where(rng.random(counts.shape) < 0.02, (counts + 1) % 3, counts)
        counts[rng.random(counts.shape) < 0.03] = np.nan
    if form == "dosages":
        counts = (counts + rng.normal(0, 0.12, counts.shape)).clip(0, 2)
    assert pairs_in(2 - counts if form == "major" else counts) == (PLANTED, True)


def test_siblings_parents_and_samples_without_calls_are_no_copies():
    rng = np.random.default_rng(2)
    parents = rng.random((2, 2, 60, 600)) < rng.uniform(0.05, 0.5, 600)
    children = [np.where(rng.random((2, 60, 600)) < 0.5, *parents).sum(axis=0) for _ in range(8)]
    counts = np.vstack([*parents.sum(axis=0), *children]).astype(float)
    counts[:3] = np.nan
    assert pairs_in(counts) == (set(), True)


def test_one_genes_markers_cannot_tell_so_the_traits_do():
    """Many samples share these haplotypes, and a fifth have the same zeros in every trait."""
    rng = np.random.default_rng(3)
    counts, traits = linked_counts(rng, N, 60, linkage=0.97), rng.normal(size=(N, 12)).round(3)
    traits[100:220] = 0
    assert pairs_in(counts, traits) == (set(), False)
    traits[0, 3] = np.nan
    traits[-10:] = traits[:10]
    assert pairs_in(counts, traits) == (PLANTED, False)


@pytest.fixture(scope="module")
def study():
    """The first sample has two copies, and the second lacks a trait that its copy has."""
    rng = np.random.default_rng(4)
    counts, traits = counts_of(rng, 200, 300), rng.normal(size=(200, 3))
    counts[-3:], traits[1, 0] = counts[[0, 0, 1]], np.nan
    return counts, traits


def test_the_warning_names_the_cure_and_no_sample(study, tmp_path):
    files = ["assoc", "--bfile", write_plink(tmp_path / "g", study[0]), "--tile-kb", 100]
    files += ["--pheno", write_samples(tmp_path / "p", study[1]), "--permutations", 0]
    files += ["--chains", 1, "--iterations", 100, "--no-report"]
    log = run(*files, "--out", tmp_path / "a")
    assert "Warning: 3 sample(s) have the same genotypes" in log
    ids = read_tsv(tmp_path / "p")["IID"]
    listed = set(read_tsv(tmp_path / "a.duplicates.id")["IID"])
    assert (len(listed & {*ids.iloc[[0, -3, -2]]}), ids[1] in listed, len(listed)) == (2, True, 3)
    assert not listed & set(log.replace(",", " ").split())
    run("merge", tmp_path / "a.assoc.tsv", "--no-report", "--out", tmp_path / "m")
    assert ScanRecord.read(tmp_path / "m.assoc.json").n_duplicates == 3

    assert "the same" not in run(
        *files, "--remove", tmp_path / "a.duplicates.id", "--out", tmp_path / "b"
    )
    assert ScanRecord.read(tmp_path / "b.assoc.json").n_duplicates == 0
    assert not (tmp_path / "b.duplicates.id").exists()


@pytest.mark.parametrize(
    ("relatedness", "n_chromosomes", "is_cured"),
    [(1, 20, True), (0.5, 20, False), (0.5, 1, True), (0, 1, False)],
)
def test_a_kinship_cures_only_the_pairs_that_it_has(
    study, caplog, relatedness, n_chromosomes, is_cured
):
    """Siblings can be the same along one chromosome."""
    caplog.set_level("INFO")
    people, genotypes = np.r_[:197, 0, 0, 1], InMemory(study[0])
    genotypes.variants["chrom"] = (1 + np.arange(300) * n_chromosomes // 300).astype(str)
    kinship = relatedness * (people[:, None] == people) + (1 - relatedness) * np.eye(200)
    options = {"tile_kb": 1, "permutations": 0, "chains": 1, "iterations": 100}
    gwas_brrr.scan(genotypes, study[1], kinship=kinship, **options)
    (record,) = (one for one in caplog.records if "have the same" in one.getMessage())
    assert record.levelname == ("INFO" if is_cured else "WARNING")


def test_kinship_auto_cures_copies_among_the_lines_of_distinct_subpopulations(caplog):
    """As in rice, where the GRM's entries spread further than its diagonal reaches."""
    caplog.set_level("INFO")
    rng = np.random.default_rng(3)
    frequencies = rng.beta(0.3, 0.3, (2, 600))[np.arange(200) % 2]
    counts = 2.0 * (rng.random(frequencies.shape) < frequencies)
    counts[-3:] = counts[:3]
    genotypes = InMemory(counts)
    genotypes.variants["chrom"] = (1 + np.arange(600) // 50).astype(str)
    options = {"tile_kb": 1, "chr": 1, "permutations": 0, "chains": 1, "iterations": 100}
    gwas_brrr.scan(genotypes, rng.normal(size=(200, 3)), kinship="auto", **options)
    (record,) = (one for one in caplog.records if "have the same" in one.getMessage())
    assert record.levelname == "INFO"


def test_the_verdict_on_inflation_names_them():
    p_values = np.random.default_rng(5).random(500) ** 2
    table = pd.DataFrame({"chrom": "1", "start": np.arange(500), "status": "ok", "top_trait": "t"})
    table = table.assign(end=table["start"], p_omnibus=p_values, p_brrr=p_values, p_lm=p_values)
    found, unknown = (ScanRecord(has_structure=False, n_duplicates=n) for n in (40, None))
    verdict = judge_inflation(table, found)
    assert verdict.is_doubt
    assert "40 sample(s) look like duplicates" in verdict.text
    assert "true effects" not in verdict.text
    assert "duplicated samples" in judge_inflation(table, unknown).text.partition("Not checked")[2]
