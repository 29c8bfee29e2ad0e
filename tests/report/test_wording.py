"""Sentences that a reader would take for findings, or paste into a paper."""

import re
from pathlib import Path

from tests.support.cli import run
from tests.support.data import read_tsv


def test_a_shard_declares_nothing_significant(example, tmp_path):
    flags = ["--chr", "6,9,19", "--shard", "1/2", "--permutations", 0, "--out", tmp_path / "o"]
    printed = run("assoc", *example, *flags)
    assert "This is shard 1/2" in printed
    assert "Bonferroni" not in printed
    assert "threshold" not in printed
    for_both_shards = 0.05 / (2 * len(read_tsv(next(tmp_path.glob("*.assoc.tsv")))))
    page = next(tmp_path.glob("*.html")).read_text()
    assert f"about the whole scan\u2019s threshold, p = {for_both_shards:.2g}." in page


def test_the_methods_have_a_space_after_each_sentence(example_scan):
    page = Path(f"{example_scan}.html").read_text()
    methods = re.search(r"<h2>Methods</h2>\s*<p>(.*?)</p>", page, re.DOTALL)[1]
    assert "Q-values" in methods
    assert not re.findall(r"\w+\.[A-Z]\w*", methods)


def test_only_the_gene_of_many_weak_snps_has_its_credible_set_doubted(example_scan):
    page = Path(f"{example_scan}.html").read_text()
    parts = page.partition("<h2>Calibration")[0].split("<h3>Signal ")[1:]
    doubted = [part[3:10] for part in parts if "no single causal SNP" in part]
    assert doubted == ["GENE102"]


def test_ids_that_plink2_joined_get_their_cure(example, tmp_path):
    traits = read_tsv(example[3]).head(20)
    names = "\t".join(traits["FID"] + "_" + traits["IID"])
    header = f"##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{names}"
    (tmp_path / "g.vcf").write_text(f"{header}\n1\t5\ta\tA\tC\t.\t.\t.\tGT" + "\t0/1" * 20 + "\n")
    flags = ["--vcf", tmp_path / "g.vcf", *example[2:4], "--tile-kb", 1, "--out", tmp_path / "o"]
    assert "id-paste=iid" in run("assoc", *flags, status=2)
