"""``assoc --replicate`` on files: its tables, its flags and its refusals."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr.replication.worker import ReplicationWorker
from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import EXAMPLE, ROOT
from tests.support.tables import assert_same_p

OLD = ROOT / "tests/data/0.2.0/example"
TABLES = (".loci.tsv", ".lead_effects.tsv", ".credible.tsv")


@pytest.fixture
def discovery(example_scan, tmp_path):
    for suffix in TABLES:
        shutil.copy(f"{example_scan}{suffix}", tmp_path / f"d{suffix}")
    return tmp_path / "d.loci.tsv"


@pytest.fixture
def replicate(example, discovery, tmp_path):
    """Run the command on the example, and return what it printed and its table."""

    def replicate(*flags, of=discovery, status=0):
        words = ["--replicate", of, "--threads", 1, "--no-report", "--out", tmp_path / "r", *flags]
        printed = run("assoc", *example[:6], *words, status=status)
        return printed, None if status else read_tsv(tmp_path / "r.replication.tsv")

    return replicate


def test_the_command_and_python_agree(replicate, example, discovery, tmp_path):
    printed, table = replicate()
    assert "3 of 3 tested signal(s) replicate" in printed
    assert "seems to be the same cohort" in printed
    assert not (tmp_path / "r.assoc.tsv").exists()
    assert not list(tmp_path.glob("*.progress*"))
    ours = gwas_brrr.scan(example[1], example[3], covar=example[5], replicate=discovery)
    assert list(ours) == list(table)
    assert_same_p(ours["p_replication"], table["p_replication"])
    effects, own = (
        read_tsv(tmp_path / f"{name}_effects.tsv") for name in ("r.replication", "d.lead")
    )
    for name in ("beta", "beta_discovery"):
        pd.testing.assert_series_equal(effects[name], own["beta_joint"], check_names=False)


@pytest.mark.slow
def test_regions_are_scanned_as_well(replicate, example, tmp_path):
    alone = replicate()[1]
    both = replicate(*example[6:], "--gene", "GENE001", "--iterations", 50)[1]
    pd.testing.assert_frame_equal(both, alone)
    assert read_tsv(tmp_path / "r.assoc.tsv")["region"].tolist() == ["GENE001"]


@pytest.mark.slow
def test_no_flag_is_ignored_in_silence(replicate, tmp_path):
    printed = replicate("--permutations", 5, "--rank", 2, "--rare", "--sort-by", "lm")[0]
    assert "--permutations, --rare, --rank, --sort-by: ignored" in printed
    assert "--gene is for --regions" in replicate("--gene", "GENE066", status=2)[0]
    assert "Leave out --shard" in replicate("--shard", "1/2", status=2)[0]
    shutil.copy(tmp_path / "d.loci.tsv", own := tmp_path / "r.loci.tsv")
    assert "would overwrite an input" in replicate(of=own, status=2)[0]
    printed, table = replicate("--chr", 19, "--shuffle")
    assert table["status"].tolist() == ["untestable_filtered", "ok", "untestable_filtered"]
    assert "Negative control" in printed
    assert set(table["control"]) == {"shuffled"}


def test_files_of_release_0_2_0(replicate):
    printed, table = replicate(of=OLD / "common.loci.tsv")
    assert "no joint effects" in printed
    assert table["replicated"].tolist() == ["yes"] * 3
    table = replicate("--rare", of=OLD / "rare.loci.tsv")[1]
    assert table[["snp", "status"]].to_numpy().tolist() == [
        ["snp3748", "ok"],
        ["GENE102:burden", "ok"],
    ]


@pytest.mark.slow
def test_summary_files(discovery):
    files, panel = str(EXAMPLE / "sumstats/*.gz"), EXAMPLE / "example"
    table = gwas_brrr.scan_summary(files, panel, replicate=discovery, threads=1)
    assert table["n_traits"].tolist() == [8] * 3
    assert table["p_replication"][1] < 1e-8


def test_a_shortened_or_empty_list_and_tables_that_do_not_fit(replicate, discovery):
    lines = discovery.read_text().splitlines(keepends=True)
    discovery.write_text("Our best\n" + (lines[0] + lines[2]).replace(",", " ").replace("\t", ";"))
    assert replicate()[1]["signal"].tolist() == [2]
    discovery.write_text(lines[0] + lines[2].replace("snp3748", "snp1"))
    assert "no effects of snp1 as signal 2" in replicate(status=2)[0]
    discovery.write_text(lines[0] + lines[2].replace("1666501", "666,000"))
    assert "has '666,000' as lead_pos" in replicate(status=2)[0]
    Path(str(discovery).replace("loci", "lead_effects")).unlink()
    assert "d.lead_effects.tsv is missing" in replicate(status=2)[0]
    assert "takes a scan's PREFIX.loci.tsv" in replicate(of=OLD / "common.assoc.tsv", status=2)[0]
    discovery.write_text(lines[0])
    printed, table = replicate()
    assert ("no signal to replicate" in printed, len(table), table.columns[4]) == (
        True,
        0,
        "p_replication",
    )


@pytest.mark.slow
def test_shared_sample_ids_are_warned_of(replicate, discovery, tmp_path):
    (tmp_path / "d.used.id").write_text(
        "#FID\tIID\n" + "\t".join((EXAMPLE / "example.fam").read_text().split()[:2]) + "\n"
    )
    assert (
        "1 of the 1,000 samples have an ID from" in replicate(of=_with_other_effects(discovery))[0]
    )


def _with_other_effects(discovery):
    """Make the effects unlike the example's own."""
    path = str(discovery).replace("loci", "lead_effects")
    effects = read_tsv(path)
    effects.assign(beta=effects["beta"] / 4).to_csv(path, sep="\t", index=False)
    return discovery


@pytest.mark.slow
def test_a_run_with_kinship_resumes(replicate, monkeypatch):
    flags, call, groups = (
        ("--kinship", "auto", "--pheno-name", "met01,met15"),
        ReplicationWorker.__call__,
        [],
    )
    whole = replicate(*flags)[1]

    def fail_on_the_second_once(worker, task):
        groups.append(task.group)
        if len(groups) == 2:
            raise MemoryError
        return call(worker, task)

    monkeypatch.setattr(ReplicationWorker, "__call__", fail_on_the_second_once)
    replicate(*flags, status=1)
    pd.testing.assert_frame_equal(replicate(*flags, "--resume")[1], whole)
    assert groups.count(groups[0]) == 1


@pytest.mark.slow
def test_a_conditioned_discovery_asks_for_the_same_condition(replicate, example, tmp_path):
    flags = "--condition", "snp3700"
    quick = "--chr", 19, "--chains", 1, "--iterations", 50, "--permutations", 0, "--no-report"
    run("assoc", *example, *flags, *quick, "--threads", 1, "--out", tmp_path / "c")
    warning = "was conditioned on snp3700, and this run on none"
    assert warning in replicate(of=tmp_path / "c.loci.tsv")[0]
    assert "was conditioned" not in replicate(*flags, of=tmp_path / "c.loci.tsv")[0]


@pytest.mark.slow
def test_dask_gives_the_same_table(replicate):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        far = replicate("--scheduler", cluster.scheduler_address)[1]
    pd.testing.assert_frame_equal(far, replicate()[1])
