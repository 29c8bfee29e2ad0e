"""Each analysis writes who was in it."""

import pytest

from tests.support.cli import run
from tests.support.paths import ROOT

TINY = ROOT / "tests/data/tiny"


@pytest.mark.parametrize(
    "command",
    [
        "assoc",
        "power --methods lm",
        "fit --method ridge",
        "predict --method ridge",
        "compare --methods ridge",
    ],
)
def test_the_used_ids_are_those_kept_by_several_lists(tmp_path, command):
    ids = [line.split()[:2] for line in TINY.with_suffix(".fam").read_text().splitlines()]
    for name, rows in (("a", ids[20:30]), ("b", ids[:10]), ("c", ids[:1])):
        (tmp_path / name).write_text("".join(f"{fid} {iid}\n" for fid, iid in rows))
    files = ["--bfile", TINY, "--pheno", f"{TINY}.pheno.tsv", "--regions", f"{TINY}.genes.txt"]
    lists = ["--keep", tmp_path / "a", tmp_path / "b", "--remove", tmp_path / "c"]
    run(
        *command.split(), *files, *lists, "--iterations", 20, "--no-report", "--out", tmp_path / "o"
    )
    written = [line.split("\t") for line in (tmp_path / "o.used.id").read_text().splitlines()]
    assert written == [["#FID", "IID"], *ids[1:10], *ids[20:30]]
