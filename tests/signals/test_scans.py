"""Signals are the same however a scan is run, and the inflation factor is read rightly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.assoc import study as scan_study
from gwas_brrr.assoc import worker
from tests.support.cli import run
from tests.support.data import InMemory, linked_counts, read_tsv, write_plink, write_samples
from tests.support.planted import traits_of

FILES = (".assoc.tsv", ".loci.tsv", ".lead_effects.tsv", ".credible.tsv")


def assert_same(first, second):
    for suffix in FILES:
        assert Path(f"{first}{suffix}").read_bytes() == Path(f"{second}{suffix}").read_bytes()


def test_the_examples_signals_are_its_planted_genes(example, example_scan):
    loci, table = read_tsv(f"{example_scan}.loci.tsv"), read_tsv(f"{example_scan}.assoc.tsv")
    truth = read_tsv(f"{example[1]}.truth.tsv").set_index("region").loc[loci["lead_region"]]
    assert " ".join(loci.columns) == (
        "signal chrom start end lead_region lead_snp lead_pos p_omnibus p_conditional n_regions "
        "credible_snps top_traits"
    )
    assert loci["lead_region"].tolist() == ["GENE066", "GENE213", "GENE102"]
    assert loci["credible_snps"][:2].tolist() == truth["causal_snps"][:2].tolist()
    assert loci["top_traits"][0] == truth["acts_on"].iloc[0]
    assert table.dropna(subset="signal").sort_values("signal")["region"].tolist() == list(
        truth.index
    )
    ours = gwas_brrr.scan_signals(example[1], example[3], example[7], covar=example[5])
    for frame, suffix in zip((*ours[1:3], ours.credible), FILES[1:], strict=True):
        written = read_tsv(f"{example_scan}{suffix}", dtype={"chrom": str})
        pd.testing.assert_frame_equal(frame, written, check_dtype=False, rtol=1e-5, atol=0)


@pytest.fixture(scope="module")
def related(tmp_path_factory):
    """Three chromosomes, with two signals on the first; the last window has no usable SNP."""
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("related")
    counts = linked_counts(rng, 500, 240, linkage=0.85)
    counts[:, -20:] = 0
    traits = traits_of(rng, counts, {17: 200, 55: -150, 130: 120})
    files = ["--bfile", write_plink(folder / "g", counts, np.repeat(list("123"), 80))]
    files += ["--pheno", write_samples(folder / "p", traits), "--kinship", "auto", "--no-report"]
    files += ["--permutations", 0, "--chains", 1, "--iterations", 100]
    run("assoc", *files, "--tile-kb", 2, "--threads", 1, "--out", folder / "whole")
    return files, folder / "whole"


@pytest.mark.slow
def test_from_scan_gives_a_merged_scan_the_signals_of_a_single_run(related, tmp_path, monkeypatch):
    files, whole = related
    assert read_tsv(f"{whole}.loci.tsv")["lead_snp"].tolist() == ["rs17", "rs55", "rs130"]
    for n in (1, 2):
        run("assoc", *files, "--tile-kb", 2, "--shard", f"{n}/2", "--out", tmp_path / f"s{n}")
    assert not list(tmp_path.glob("*.loci.tsv"))
    shards = sorted(tmp_path.glob("s?.assoc.tsv"))
    assert "--from-scan" in run("merge", *shards, "--no-report", "--out", tmp_path / "m")
    monkeypatch.delattr(worker.ScanWorker, "_row")  # No region is scanned again.
    again = ["assoc", *files, "--out", tmp_path / "o", "--from-scan"]
    for regions in ([], ["--tile-kb", 2]):
        run(*again, tmp_path / "m.assoc.tsv", *regions)
        assert_same(tmp_path / "o", whole)

    assert "is one shard" in run(*again, shards[0], status=2)
    merged = [*again, tmp_path / "m.assoc.tsv"]
    assert "different --transform" in run(*merged, "--transform", "none", status=2)
    assert "are not among these regions" in run(*merged, "--tile-kb", 3, status=2)
    (tmp_path / "m.assoc.json").unlink()
    assert "with these inputs" in run(*merged, "--pheno-name", "t5", status=2)


def test_a_chromosomes_kinship_is_decomposed_once(related, tmp_path, monkeypatch):
    groups, fit = [], worker.fit_source
    monkeypatch.setattr(worker, "fit_source", lambda *given: groups.append(given[1]) or fit(*given))
    run("assoc", *related[0], "--tile-kb", 2, "--threads", 3, "--out", tmp_path / "o")
    assert sorted(groups) == [0, 1, 2]
    assert_same(tmp_path / "o", related[1])


@pytest.mark.parametrize("kinship", [True, False])
def test_a_run_that_stops_among_the_signals_resumes(related, tmp_path, monkeypatch, kinship):
    files = [word for word in related[0] if kinship or word not in ("--kinship", "auto")]
    scan, find, searched = (
        ["assoc", *files, "--tile-kb", 2, "--threads", 1],
        scan_study.find_signals,
        [],
    )
    run(*scan, "--out", tmp_path / "whole")

    def fail_on_the_second_once(kind, task, *others):
        searched.append(task.regions[0].chrom)
        if searched == ["1", "2"]:
            raise OSError("The job is out of time")
        return find(kind, task, *others)

    monkeypatch.setattr(scan_study, "find_signals", fail_on_the_second_once)
    run(*scan, "--out", tmp_path / "o", status=1)
    assert (tmp_path / "o.assoc.tsv").exists()
    run(*scan, "--resume", "--out", tmp_path / "o")
    assert searched.count("1") == 1
    assert_same(tmp_path / "o", tmp_path / "whole")


def polygenic(rng, shift=0.0, n_chromosomes=6):
    """Two populations, whose traits differ by ``shift``; every SNP has a small effect."""
    group = np.arange(1000)[:, None] % 2
    frequencies = rng.uniform(0.2, 0.8, 1200) + (group - 0.5) * rng.normal(
        0, 0.08 * bool(shift), 1200
    )
    counts = rng.binomial(2, frequencies.clip(0.02, 0.98)).astype(float)
    traits = counts @ rng.normal(0, 0.03 * (not shift), (1200, 4)) + rng.normal(size=(1000, 4))
    genotypes = InMemory(counts)
    genotypes.variants["chrom"] = np.repeat(
        np.arange(n_chromosomes) + 1, 1200 // n_chromosomes
    ).astype(str)
    return genotypes, traits + shift * group + rng.normal(size=(1000, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "flags", "level", "words"),
    [
        ({}, {}, "INFO", "Ruled out or allowed for: structure that the chromosomes share"),
        ({"shift": 0.5}, {}, "WARNING", "points to relatives or population structure"),
        ({"shift": 0.5}, {"pcs": 1}, "INFO", "which shows no inflation"),
        ({"n_chromosomes": 1}, {}, "WARNING", "cannot be told from many true signals"),
    ],
)
def test_the_inflation_factor_is_read_by_the_evidence(caplog, design, flags, level, words):
    caplog.set_level("INFO")
    genotypes, traits = polygenic(np.random.default_rng(2), **design)
    gwas_brrr.scan(genotypes, traits, tile_kb=0.004, permutations=0, **flags)
    (record,) = (
        one for one in caplog.records if "inflation factor of p_omnibus" in one.getMessage()
    )
    assert (record.levelname, words in record.getMessage()) == (level, True)


def test_a_signal_in_long_ld_does_not_count_as_inflation(caplog):
    rng = np.random.default_rng(3)
    counts = np.hstack([linked_counts(rng, 600, 160, 0.998), linked_counts(rng, 600, 240, 0.3)])
    genotypes = InMemory(counts)
    genotypes.variants["chrom"] = np.repeat(list("1234"), [160, 80, 80, 80])
    caplog.set_level("INFO")
    gwas_brrr.scan(genotypes, traits_of(rng, counts, {80: 300}), tile_kb=0.001, permutations=0)
    assert "so the excess comes from those and their LD" in caplog.text
    assert "The result is inflated" not in caplog.text
