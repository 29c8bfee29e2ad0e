"""What a long run shows and keeps: its stages, its table before the search, and a short log."""

import logging
import re
import time

import numpy as np
import pytest

from gwas_brrr.assoc import scan
from gwas_brrr.checks import listing
from gwas_brrr.cli import console
from gwas_brrr.shortening import short_names
from gwas_brrr.sources.facts import SourceFacts, log_facts
from tests.support.cli import run

QUICK = "--chr", 6, "--permutations", 0, "--iterations", 100, "--no-report", "--threads", 1


def test_a_run_stopped_in_the_search_keeps_its_table(example, tmp_path, monkeypatch):
    def stopped(*_):
        raise MemoryError

    def text(name):
        return (tmp_path / name).read_text()

    run("assoc", *example, *QUICK, "--out", tmp_path / "whole")
    for stale in ("o.loci.tsv", "o.lead_effects.tsv", "o.html"):
        (tmp_path / stale).write_text("of an earlier run")
    with monkeypatch.context() as patch:
        patch.setattr(scan, "_signals", stopped)
        run("assoc", *example, *QUICK, "--out", tmp_path / "o", status=1)
    assert not [path for path in tmp_path.glob("o.*") if path.read_text() == "of an earlier run"]
    assert text("o.assoc.tsv").count("\n") == text("whole.assoc.tsv").count("\n")

    table = tmp_path / "o.assoc.tsv"
    run("assoc", *example, *QUICK, "--from-scan", table, "--out", tmp_path / "again")
    run("assoc", *example, *QUICK, "--resume", "--out", tmp_path / "o")
    for suffix in (".assoc.tsv", ".loci.tsv", ".lead_effects.tsv"):
        assert text(f"o{suffix}") == text(f"again{suffix}") == text(f"whole{suffix}")
    stages = re.findall(r"Stage: (.*)\.", text("whole.log"))
    assert stages[-4:] == ["testing regions", "writing the tables", "finding signals", stages[-3]]


@pytest.mark.parametrize(
    ("done", "shown"), [(0, "."), (1, ", under 1% done, about"), (500, ", 50% done, about")]
)
def test_a_batch_log_names_the_stage_and_never_shows_0_percent(done, shown, monkeypatch, caplog):
    monkeypatch.setattr(console, "_FIRST_BEAT_SECONDS", 0.005)
    caplog.set_level(logging.INFO, "gwas_brrr")
    meter = console.Heartbeat()
    meter.begin("testing regions")
    meter.update(900, 1000)
    meter.begin("finding signals")
    meter.update(done, 1000)
    n_before = len(caplog.messages)
    while len(caplog.messages) < n_before + 2:
        time.sleep(0.005)
    meter.close()
    assert f": finding signals{shown}" in caplog.messages[-1]


@pytest.mark.parametrize("length", [20, 150])
@pytest.mark.parametrize(
    "form", ["{long}_{n}", "{n}_{long}", "{long}_{n}_{long}", "{long}{odd}{long}{half}{long}"]
)
def test_long_names_stay_distinct(form, length):
    long = "Concentration_of_lipids_in_very_large_particles" * 4
    names = [form.format(long=long, n=n, odd=n % 2, half=n // 2) for n in range(600)]
    labels = short_names([*names, names[0], "HDL"], length)
    assert len(set(labels)) == 601
    assert labels[-2:] == [labels[0], "HDL"]
    assert max(map(len, labels)) <= length


def test_a_label_shows_where_names_differ():
    names = [f"Cholesterol in {size} HDL as a share of total lipids" for size in ("large", "small")]
    assert short_names(names, 20) == [
        f"Chole\u2026{one} HDL as \u2026" for one in ("large", "small")
    ]


def test_lists_of_traits_are_short(caplog):
    names = tuple(f"{'ENSG_expression_in_whole_blood_' * 3}{n}" for n in range(60_000))
    *shown, last = listing(names, 200).split(", ")
    assert shown == list(names[: len(shown)])
    assert last == f"{names[len(shown)]} and {60_000 - len(shown) - 1:,} more"
    caplog.set_level(logging.INFO, "gwas_brrr")
    estimates = np.linspace(0.1, 0.5, len(names)).tolist()
    facts = SourceFacts(cca_rank=60_000, has_cca=True, n_negative=0, heritabilities=estimates)
    assert len(log_facts([facts], names)) == 60_000
    assert len(caplog.text) < 1000
    assert "from 0.10 to 0.50, with a median of 0.30" in caplog.text
