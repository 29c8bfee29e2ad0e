"""The record beside a scan's table: its fingerprint, its settings, and its JSON."""

import gzip
import json
import shutil
from dataclasses import replace

import pytest

from gwas_brrr.options.data import field_names
from gwas_brrr.options.power import PowerOptions
from gwas_brrr.options.rare import RareOptions
from gwas_brrr.options.scan import ScanOptions
from gwas_brrr.results.record import ScanRecord
from gwas_brrr.running.fingerprint import POWER_OPTIONS, SUMMARY_OPTIONS, differences
from tests.compatibility.test_second_formats import SCANS, STORED
from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import EXAMPLE, ROOT
from tests.support.release import GENES


def test_every_option_is_in_the_fingerprint_or_known_to_show_elsewhere():
    """The rare options show in the masks' rules, and the rest as digests of what they name."""
    elsewhere = {"sumstats", "trait_correlation", "condition", "condition_list", "from_scan"}
    elsewhere |= {"variants", "write_sumstats", "build", "replicate"}  # These only add outputs.
    unlisted = set(field_names(ScanOptions)) - {*SUMMARY_OPTIONS, *field_names(RareOptions)}
    assert unlisted == elsewhere
    assert set(field_names(PowerOptions)) <= set(POWER_OPTIONS)


def test_an_option_that_a_release_lacked_was_off():
    assert differences({}, {"--shuffle": "False", "--later": "None"}) == []
    assert differences({}, {"--shuffle": "True", "--later": "0.3"}) == ["--shuffle", "--later"]


@pytest.mark.parametrize("kind", SCANS)
def test_the_settings_of_a_stored_record_are_those_of_a_new_one(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    run("assoc", *SCANS[kind], "--permutations", 0, "--out", tmp_path / kind)
    stored, new = (ScanRecord.read(folder / f"{kind}.assoc.json") for folder in (STORED, tmp_path))
    assert stored.settings == replace(new.settings, correlations=None)  # 0.2.0 did not list them.
    assert (new.settings.is_rare, new.settings.is_summary) == (kind == "rare", kind == "summary")


def test_a_missing_effect_is_null_in_the_record_and_na_after_merge(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    lead = read_tsv(STORED / "summary.loci.tsv")["lead_snp"][0]
    folder = shutil.copytree(EXAMPLE / "sumstats", tmp_path / "gwas")
    path = folder / "gwas.met08.glm.linear.gz"
    lines = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
    path.write_bytes(gzip.compress(b"".join(x for x in lines if lead.encode() not in x.split())))
    run("assoc", *GENES, "--sumstats", folder / "*.gz", "--out", tmp_path / "o")
    record = json.loads((tmp_path / "o.assoc.json").read_text(), parse_constant=pytest.fail)
    assert record["signals"][0]["betas"][-1] is None
    run("merge", tmp_path / "o.assoc.tsv", "--out", tmp_path / "m")
    scanned, merged = ((tmp_path / f"{name}.lead_effects.tsv").read_text() for name in "om")
    assert merged == scanned
    assert "met08\tNA\tNA\tNA" in merged
