"""Damaged inputs end in a result or in a clear error, never in a fault of ours."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from gwas_brrr.cli.main import main
from tests.support.cli import run
from tests.support.data import read_tsv
from tests.support.paths import ROOT

SCAN = (
    "assoc --bfile tiny --pheno tiny.pheno.tsv --covar tiny.covar.tsv --regions tiny.genes.txt "
    "--keep keep.txt --exclude snps.txt --iterations 20 --chains 1 --transform none"
)
COMMANDS = {
    **dict.fromkeys(
        ["tiny.bed", "tiny.bim", "tiny.fam", "tiny.genes.txt", "keep.txt", "snps.txt"], SCAN
    ),
    **dict.fromkeys(["tiny.pheno.tsv", "tiny.covar.tsv"], SCAN),
    "genes.gtf": SCAN.replace("tiny.genes.txt", "genes.gtf"),
    "kinship.txt": f"{SCAN} --kinship kinship.txt",
    "kinship.csv": f"{SCAN} --kinship kinship.csv",
    **{name: SCAN.replace("tiny.pheno.tsv", name) for name in ("across.tsv", "unnamed.txt")},
    "refFlat.txt": SCAN.replace("tiny.genes.txt", "refFlat.txt"),
    "map.txt": f"{SCAN} --chr-map map.txt",
    "m.model.npz": "predict --model m.model.npz --bfile tiny --covar tiny.covar.tsv",
    **dict.fromkeys(["version1.assoc.tsv", "version1.assoc.json"], "merge version1.assoc.tsv"),
}
WORDS = [
    b"",
    b"\t",
    b"\n",
    b" ",
    b'"',
    b",",
    b";",
    b"#",
    b"-",
    b"\0",
    b"\xff",
    b"1e308",
    b"NA",
    b"9" * 30,
    b"\xc2\xb2",
]


def mutate(data, rng):
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(len(data) + 1) * rng.choice([1, 1, 0.05]))
        lines = data.splitlines(keepends=True) or [b""]
        data = [
            data[:at],
            data[at:],
            data[:at] + WORDS[rng.integers(len(WORDS))] + data[at + rng.integers(4) :],
            data[:at] + rng.bytes(1) + data[at + 1 :],
            data[:at] + lines[rng.integers(len(lines))] + data[at:],
            data.replace(data[at : at + 1], WORDS[rng.integers(len(WORDS))]),
        ][rng.choice(6, p=[0.1, 0.05, 0.45, 0.15, 0.1, 0.15])]
    return data


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_mutated_files(name, full, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/data", tmp_path / "data"))
    shutil.copy("tiny.fam", "keep.txt")
    Path("snps.txt").write_text("snp1\nsnp2\n")
    Path("genes.gtf").write_text('1\tx\tgene\t1\t900000\t.\t+\t.\tgene_id "A";\n' * 2)
    np.savetxt("kinship.txt", np.eye(40) + np.kron(np.eye(10), np.ones((4, 4))), "%g")
    traits = read_tsv("tiny.pheno.tsv", index_col="IID").drop(columns="FID")
    pd.DataFrame(np.loadtxt("kinship.txt"), traits.index, traits.index).to_csv("kinship.csv")
    traits.T.to_csv("across.tsv", sep="\t")
    traits.rename_axis("mouse").to_csv("unnamed.txt", sep=" ", na_rep="NA")
    Path("refFlat.txt").write_text("A\tNM_1\tchr1\t+\t0\t900000\t1\t9\t1\t0,\t9,\n" * 2)
    Path("map.txt").write_text("3 X\nLG1 1\n")
    if name.endswith(".npz"):
        run("fit", *SCAN.split()[1:], "--method", "ridge", "--no-report", "--out", "m")
    arguments = [*COMMANDS[name].split(), "--no-report", "--out", "o"]
    run(*arguments)
    clean, rng = Path(name).read_bytes(), np.random.default_rng(1)
    for _ in range(600 if full else 25):
        Path(name).write_bytes(mutated := mutate(clean, rng))
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code in (0, 2), (mutated[:300], Path("o.log").read_text())
        assert result.exit_code == 0 or "Error: " in result.output
