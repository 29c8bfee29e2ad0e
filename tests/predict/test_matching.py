"""Which variant is which, and the checks on new samples."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from gwas_brrr import read_plink
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.options.data import DataOptions
from gwas_brrr.variants.alleles import VariantList, match_alleles
from gwas_brrr.variants.index import select_variants
from tests.support.cli import run
from tests.support.data import read_tsv, write_plink, write_samples
from tests.support.logs import warnings_in

N = 100


def listed(text):
    """Variants from lines of ID, position, effect allele, other allele and frequency."""
    ids, pos, effect, other, shares = zip(*map(str.split, text.split(";")), strict=True)
    frame = variant_frame(["1"] * len(ids), ids, list(map(int, pos)), effect, other)
    return VariantList("the list", frame, np.array(shares, dtype=float), 1000)


@pytest.fixture
def match(tmp_path):
    def match(ours, theirs, n_samples=N, is_model=False):
        """For each of ours that is found, its row in theirs; negative, from -1, if swapped."""
        shares, (_, ids, pos, *alleles) = (
            listed(theirs).frequencies,
            listed(theirs).variants.T.values,
        )
        counts = np.random.default_rng(1).binomial(2, shares, (n_samples, len(ids)))
        prefix = write_plink(
            tmp_path / "g", counts, "1", pos, ids, list(zip(*alleles, strict=True))
        )
        index = select_variants(read_plink(prefix), DataOptions(), keeps_reference_sites=is_model)
        found = match_alleles(listed(ours), index, 0)
        rows = np.where(found.swapped, -1 - found.rows, found.rows)
        return dict(zip(found.found.tolist(), rows.tolist(), strict=True))

    return match


@pytest.mark.parametrize(
    ("ours", "theirs", "is_found"),
    [
        ("ins 9 AT A .2", "del 9 A AT .1", False),
        ("ins 9 AT A .5", ". 9 A AT .5", False),
        ("1:9 9 AT A .5", "1:9 9 A AT .5", False),
        ("rs9 9 AT A .2", "rs9 9 A AT .1", False),
        ("rs9 9 AT A .5", "rs9 9 A AT .5", True),
        ("ins 9 AT A .2", ". 9 A AT .8", True),
    ],
)
def test_a_swapped_indel_needs_confirming(match, caplog, ours, theirs, is_found):
    found = match(f"a 1 A G .3; {ours}", f"a 1 A G .3; {theirs}")
    assert found == ({0: 0, 1: -2} if is_found else {0: 0})
    assert ("opposite change" in warnings_in(caplog)) != is_found


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ("ins 9 GA G .8; del 9 G GA .2", ". 9 G GA .2", {1: 0}),
        ("a 9 T C .2; b 9 A G .2", ". 9 A G .2", {1: 0}),
        ("a 9 A G .4; b 9 A G .2", "b 9 A G .2", {1: 0}),
        ("a 9 A G .2; b 9 A G .2", "b 9 A G .2", {0: 0, 1: 0}),
    ],
    ids=["indels", "strands", "two variants", "two probes of one"],
)
def test_a_row_serves_one_variant(match, ours, theirs, expected):
    assert match(ours, theirs) == expected


def test_another_build_is_matched_by_rsid_and_not_by_a_chance_position(match, caplog):
    ours = "rs1 10 A G .2; rs2 20 A G .3; rs3 30 A C .3; rs4 40 A G .2; rs5 50 A G .2"
    theirs = "rs1 20 A G .2; rs2 30 G A .7; rs9 40 A G .2; rs3 41 A C .3; rs5 60 A C .2"
    assert match(ours, theirs) == {0: 0, 1: -2, 2: 3}
    assert "another genome build" in warnings_in(caplog)


def test_frequencies_check_every_match(match, caplog):
    match("a 1 A G .2; b 2 A G .2", "a 1 A G .3; b 2 G A .8")
    match("a 1 A G .2; b 2 A G .2", "a 1 A G .2; b 2 A G .8", n_samples=2)
    assert not warnings_in(caplog)
    match("a 1 A G .2; b 2 A G .2", "a 1 A G .2; b 2 A G .8")
    assert "1 of the 2 matched variants have an allele frequency far" in warnings_in(caplog)
    match(*(";".join(f"v{i} {i} A G {p}" for i in range(1, 60)) for p in (0.1, 0.9)), n_samples=1)
    assert "wrong way round" in warnings_in(caplog)


@pytest.fixture
def study(tmp_path):
    rng = np.random.default_rng(1)
    counts = rng.binomial(2, 0.3, (N, 8)).astype(float)
    pheno = write_samples(
        tmp_path / "p", counts @ rng.normal(size=(8, 1)) + rng.normal(size=(N, 1))
    )

    class Study:
        genotypes = counts

        def fit(self, *more, **variants):
            bfile = write_plink(tmp_path / "g", counts, **variants)
            flags = "--method", "ridge", "--no-report", "--threads", 1, "--out", tmp_path / "m"
            return run("fit", "--bfile", bfile, "--pheno", pheno, *flags, *more)

        def predict(self, *more, bfile=tmp_path / "g"):
            model = tmp_path / "m.model.npz"
            return run(
                "predict", "--model", model, "--bfile", bfile, *more, "--out", tmp_path / "o"
            )

    return Study()


def test_alleles_coded_1_and_2_warn(study):
    study.fit(alleles=["12"] * 8)
    assert "Warning: 8 matched variant(s) have alleles coded 1 and 2" in study.predict()


def test_samples_with_few_calls(study, tmp_path):
    study.fit()
    assert "Warning" not in study.predict()
    counts = study.genotypes.copy()
    counts[0], counts[1, 2:], counts[2, 0] = np.nan, np.nan, np.nan
    said = study.predict(bfile=write_plink(tmp_path / "new", counts))
    assert "1 sample(s) have no call" in said
    assert "1 sample(s) have calls at under 75%" in said
    assert read_tsv(tmp_path / "o.pred.tsv")["t0"].isna().tolist() == [True] + [False] * (N - 1)
    assert read_tsv(tmp_path / "o.call_rates.tsv")["call_rate"][:4].tolist() == [0, 0.25, 0.875, 1]


def test_covariates_in_other_units(study, tmp_path, monkeypatch):
    known = pd.DataFrame(
        {"site": list("abcd") * 25, "age": np.arange(N) / 3 + 40, "sex": [0, 0, 1, 1, 1] * 20}
    )
    older = write_samples(tmp_path / "older", known.assign(age=known["age"] + 5))
    other = write_samples(
        tmp_path / "other", known.assign(age=365 * known["age"], sex=known["sex"] + 1)
    )
    for words in ("lies far outside its training range", "lies wholly on one side"):
        study.fit("--covar", write_samples(tmp_path / "c", known))
        assert "Warning" not in study.predict("--covar", older)
        said = study.predict("--covar", other)
        assert all(f"covariate {name} {words}" in said for name in ("age", "sex"))
        monkeypatch.setattr("gwas_brrr.predict.fit.training_extremes", lambda *_: {})  # as in 0.1.0


def test_the_cures_for_plink2_score_hold(study, plink2, tmp_path):
    variants = {"chrom": ["1"] * 7 + ["MT"], "ids": [".", "a", "a", *"bcdef"]}
    said = study.fit(**variants)
    assert "3 weight(s) carry made-up IDs" in said
    assert "1 weight(s) are on Y or MT" in said

    def plink(*words):
        subprocess.run([plink2, "--bfile", tmp_path / "g", *words], check=True, capture_output=True)

    plink("--set-all-var-ids", "@:#:$r:$a", "--make-bed", "--out", tmp_path / "n")
    variants["ids"] = read_plink(tmp_path / "n").variants["id"]
    assert "made-up" not in study.fit(**variants) + study.predict()
    weights = read_tsv(tmp_path / "m.weights.tsv")
    weights.loc[7, "t0"] *= 2
    weights.to_csv(tmp_path / "w", sep="\t", index=False)
    plink(
        "--score",
        tmp_path / "w",
        "1",
        "2",
        "header-read",
        "cols=+scoresums",
        "--out",
        tmp_path / "s",
    )
    sums = (
        read_tsv(tmp_path / "s.sscore")["t0_SUM"] + read_tsv(tmp_path / "m.fit.tsv")["intercept"][0]
    )
    np.testing.assert_allclose(read_tsv(tmp_path / "o.pred.tsv")["t0"], sums, atol=1e-4)


def test_a_gvcf_gives_its_reference_calls(match, caplog):
    ours = "a 1 A G .3; b 2 T C .3; c 3 A G .3; d 4 C CAG .3"
    theirs = ". 1 A G .3; . 1 <NON_REF> G 0; . 2 <*> C 0; . 4 <NON_REF> C 0"
    assert match(ours, theirs, n_samples=1, is_model=True) == {0: 0, 1: 2}
    assert "--gvcf2vcf" in warnings_in(caplog)


def snps(turned):
    """Six SNPs whose effect allele is ALT, or REF where they are turned."""
    return "".join(f"; s{i} {100 + i} {'G A .7' if i in turned else 'A G .3'}" for i in range(6))


INSERTION, DELETION = "1:9:A:AT 9 AT A .5", "1:9:AT:A 9 A AT .5"


@pytest.mark.parametrize(
    ("ours", "turned", "theirs", "expected"),
    [
        ("ins 9 A AT .5; del 9 AT A .5", [0], "ins 9 AT A .5; del 9 A AT .5", {0: -1, 1: -2}),
        ("ins 9 A AT .5; del 9 AT A .5", [], "del 9 A AT .5", {1: -1}),
        ("a 9 A AT .5; b 9 AT A .5", range(6), ". 9 AT A .5; . 9 A AT .5", {0: -1, 1: -2}),
        ("a 9 A AT .5", range(6), ". 9 A AT .5", {}),
        ("1:9:A:AT 9 A AT .5", [0], DELETION, {}),
        ("chr1_9_A_AT 9 A AT .5", [0], f"{INSERTION}; {DELETION}", {0: -1}),
        ("a 9 A AT .8", [0], ". 9 AT A .2; . 9 A AT .1", {0: -1}),
        ("a 9 A AT .5", [0], ". 9 AT A .5; . 9 A AT .5", {}),
        (INSERTION, range(6), ". 9 A AT .5; . 9 AT A .5", {0: -1}),
        ("a 9 T C .3", [], ". 9 TAG CAG .3", {0: 0}),
        ("a 8 GTA GCA .3", [], ". 9 C T .7", {0: -1}),
        ("a 9 AT ATT .3", [], ". 9 AT A .3; . 9 A AT .3", {0: 1}),
        ("a 9 * A .3", [], "a 9 * A .3", {}),
    ],
    ids=[
        "IDs outrank order", "an ID keeps its row", "the effect allele is REF",
        "REF against the opposite", "IDs spell opposites", "IDs spell alike", "frequency decides",
        "nothing decides", "a made-up ID is no ID", "padded after", "padded on both sides",
        "padded indel", "spanning deletion",
    ],
)  # fmt: skip
def test_a_variant_has_one_identity(match, ours, turned, theirs, expected):
    found = match(ours + snps(turned), theirs + snps([]))
    assert {number: row for number, row in found.items() if number <= ours.count(";")} == expected
