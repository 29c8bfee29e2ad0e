"""Scoring files, as the PGS Catalog's own tool and plink2 read them."""

import gzip
import subprocess
import sys

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.io.output import safe_names
from tests.support.data import linked_counts, read_tsv, write_plink


def test_pgscatalog_format_accepts_the_files(study, tmp_path):
    files = sorted((study.folder / "m.scores").iterdir())
    assert [path.name for path in files] == [
        "a_b_c.txt.gz",
        "hdl.txt.gz",
        "ldl.txt.gz",
        "tg.txt.gz",
    ]
    command = "from pgscatalog.core.cli.format_cli import run; run()"
    arguments = "-s", *files, "-t", "GRCh38", "-o", tmp_path
    subprocess.run([sys.executable, "-c", command, *arguments], check=True, capture_output=True)
    theirs = read_tsv(next(tmp_path.glob("*ldl*")), dtype={"chr_name": str})
    assert theirs["chr_name"].tolist() == ["1"] * 55 + ["X"] * 5
    assert theirs["chr_position"].tolist() == list(range(100, 6001, 100))
    assert set(theirs["effect_allele"] + theirs["other_allele"]) == {"AG"}
    np.testing.assert_allclose(
        theirs["effect_weight"], read_tsv(study.folder / "m.weights.tsv")["ldl"]
    )


@pytest.mark.parametrize("share", [1, 0.9])
def test_plink2_scores_them_to_the_genetic_part(study, tmp_path, plink2, share):
    index = gwas_brrr.load_model(study.model).write_scores(tmp_path, "GRCh38", share).iloc[1]
    with gzip.open(tmp_path / index["file"], "rt") as file:
        (tmp_path / "s.txt").write_text("".join(line for line in file if line[0] != "#"))
    score = "--score", tmp_path / "s.txt", "1", "4", "6", "header", "cols=+scoresums"
    command = plink2, "--bfile", study.bfile, "--remove", study.trained, *score
    subprocess.run([*command, "--out", tmp_path / "s"], check=True, capture_output=True)
    sums = read_tsv(tmp_path / "s.sscore")["SCORE1_SUM"]
    predicted = study.predict(tmp_path / "o", "--score-share", share)["ldl"]
    np.testing.assert_allclose(sums + index["intercept"], predicted, atol=1e-3)
    assert (index["n_variants"] == 60) == (share == 1)


def test_the_cut_keeps_the_fewest_variants_and_reports_numpys_correlation(study, tmp_path):
    study.fit(tmp_path / "m", "--build", "GRCh38", "--score-share", 0.9)
    weights, x = read_tsv(tmp_path / "m.weights.tsv").set_index("snp"), study.x[:1200]
    for row in read_tsv(tmp_path / "m.scores.tsv").itertuples():
        kept = weights.index.isin(read_tsv(tmp_path / "m.scores" / row.file, comment="#")["rsID"])
        sizes = weights[row.trait] ** 2 * x.mean(axis=0) * (2 - x.mean(axis=0))
        assert sizes[kept].sum() - sizes[kept].min() < 0.9 * sizes.sum() <= sizes[kept].sum()
        r = np.corrcoef(x @ weights[row.trait], x @ (weights[row.trait] * kept))[0, 1]
        assert (row.n_variants, row.r2_with_whole) == pytest.approx((kept.sum(), r**2))


def test_any_trait_gets_a_safe_file_name_of_its_own():
    names = ["../x", "a/b", "a_b", "A_B", "-rf", "NUL", "", "\u4e2d" * 99, "a_b_2"]
    expected = ["_._x", "a_b_4", "a_b", "A_B_3", "_rf", "_NUL", "_", "\u4e2d" * 50, "a_b_2"]
    assert safe_names(names) == expected


@pytest.mark.parametrize(
    ("build", "expected"), [("hg19", "1 X Y X MT X"), ("ARS-UCD1.2", "1 23 24 25 26 29")]
)
def test_a_human_build_names_the_chromosomes_that_plink_numbers(tmp_path, build, expected):
    rng = np.random.default_rng(1)
    chroms = ["1", "23", "24", "25", "26", "PAR1" if build == "hg19" else "29"]
    bfile = write_plink(tmp_path / "g", linked_counts(rng, 50, 6), chroms, [5 * 10**7] * 6)
    model = gwas_brrr.fit(bfile, rng.normal(size=(50, 1)), method="ridge")
    file = tmp_path / model.write_scores(tmp_path, build)["file"][0]
    written = read_tsv(file, comment="#", dtype=str).sort_values("rsID")
    assert written["chr_name"].tolist() == expected.split()
