"""Annotations, masks and weights: their files, their table, and the gene's row."""

import logging

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError
from gwas_brrr.stats.registry import P_VALUES
from tests.support.data import InMemory, factor_traits
from tests.support.exomes import rare_counts

QUICK = {"permutations": 0, "chains": 1, "iterations": 100}
GENES = {"A": range(0, 50), "B(ENSG2)": range(40, 90), "C": range(90, 93)}
MASKS = {"M1": ["LoF"], "M2": ["LoF", "missense(>=1/5)"], "M3": ["NULL"]}


@pytest.fixture(scope="module")
def study():
    """Every fifth variant is LoF, every tenth has no annotation, and C has two carriers."""
    rng = np.random.default_rng(1)
    counts = rare_counts(rng, 2000, 93, 0.02)
    counts[:, 90:] = np.eye(2000, 3) * [1, 1, 0]
    kinds = np.array(["LoF", "missense(>=1/5)", "synonymous", "missense(>=1/5)", "synonymous"] * 19)
    kinds[9::10] = "NULL"
    return counts, factor_traits(rng, 2000, 5, signal=counts[:, :50:5].sum(axis=1)), kinds


def write(path, rows):
    path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.fixture
def files(study, tmp_path):
    sets = [(g, 1, own[0] + 1, ",".join(f"rs{j}" for j in own)) for g, own in GENES.items()]
    entries = [(f"rs{j}", g, study[2][j]) for g, own in GENES.items() for j in own]
    return {
        "regions": write(tmp_path / "g.setlist", sets),
        "annotations": write(tmp_path / "anno.txt", [e for e in entries if e[2] != "NULL"]),
        "masks": write(tmp_path / "m.txt", [(name, ",".join(own)) for name, own in MASKS.items()]),
    }


def scan(study, **options):
    return gwas_brrr.scan_signals(InMemory(study[0]), study[1], **QUICK | options)


def test_each_mask_is_the_scan_of_its_variants_and_the_gene_joins_them(study, files, caplog):
    counts, _, kinds = study
    with caplog.at_level(logging.INFO):
        found = scan(study, **files, max_maf=[0.002, 0.02])
    assert len(found.masks) == 3 * 3 * 2
    for row in found.masks.itertuples():
        own = [j for j in GENES[row.region] if kinds[j] in MASKS[row.mask]]
        own = [j for j in own if 0 < counts[:, j].mean() / 2 <= row.max_maf + 1e-9]
        carriers = counts[:, own].any(axis=1).sum()
        assert (row.n_variants, row.n_carriers, row.mac) == (
            len(own),
            carriers,
            counts[:, own].sum(),
        )
        assert row.status == (
            "ok" if carriers > 2 else "too_few_carriers" if own else "no_variants"
        )
        if row.region == "A":
            options = {"extract": [f"rs{j}" for j in own], "tile_kb": 1, "max_maf": 0.02}
            alone = scan(study, rare=True, **options).table.iloc[0]
            for test in (f"p_{name}" for name in P_VALUES):
                assert getattr(row, test) == pytest.approx(alone[test], rel=1e-4, abs=0)
    n_empty = (found.masks["n_variants"] == 0).sum()
    assert f"12 are tested, {n_empty} are empty and {6 - n_empty} have fewer" in caplog.text
    table = found.table.set_index("region")
    assert table.loc["C", "status"] == "all_variants_filtered"
    for gene, masks in found.masks.dropna().groupby("region"):
        distinct = masks.drop_duplicates(["mask", "n_variants"])
        for test in ("p_omnibus", "p_burden", "p_lm"):  # Simes' rule
            p = np.sort(distinct[test])
            expected = (p * len(p) / np.arange(1, len(p) + 1)).min()
            assert table.loc[gene, test] == pytest.approx(expected, rel=1e-4, abs=0)


def test_saiges_group_file_gives_what_regenies_files_give(study, files, tmp_path):
    """Its variants are named by place, with the alleles in either order."""
    rows, weights = [], np.linspace(1, 3, 93)
    for gene, own in GENES.items():
        names = [f"chr1:{j + 1}:G:A" if j % 2 else f"1:{j + 1}_A/G" for j in own]
        rows += [(gene, "var", *names), (gene, "anno", *study[2][own])]
        rows += [(gene, "weight", *weights[own])]
    groups = write(tmp_path / "groups.txt", rows)
    table = {f"rs{j}": weight for j, weight in enumerate(weights)}
    regenie = scan(study, **files, weights=table).masks
    for given in ({"regions": groups}, {"regions": files["regions"], "annotations": groups}):
        pd.testing.assert_frame_equal(scan(study, **given, masks=MASKS).masks, regenie, atol=0)
    beta = scan(study, regions=groups, masks=MASKS, weights="1,25").masks
    pd.testing.assert_frame_equal(beta, scan(study, **files).masks, atol=0)
    assert not np.allclose(beta["p_burden"].dropna(), regenie["p_burden"].dropna(), rtol=0.01)


def test_without_masks_each_category_is_one_and_so_are_all(study, files):
    masks = scan(study, **files | {"masks": None}).masks
    assert masks["mask"].unique().tolist() == ["LoF", "missense(>=1/5)", "synonymous", "all"]


@pytest.mark.parametrize("layout", ["{} {} kringle {}", "{}\t{}\t{}\t0.5", "{},{},{},"])
def test_regenies_further_columns_do_not_become_the_category(study, files, layout):
    expected, lines = scan(study, **files).masks, files["annotations"].read_text().splitlines()
    files["annotations"].write_text(
        "\n".join(layout.format(*line.split()) for line in ["variant gene kind", *lines])
    )
    pd.testing.assert_frame_equal(scan(study, **files).masks, expected, atol=0)


def test_the_log_counts_what_is_unknown_or_unused(study, files, caplog):
    with files["annotations"].open("a") as file:
        file.write("rs900 A LoF\nrs901 A LoF\nrs0 D LoF\n")
    weights = {f"rs{j}": 1.0 for j in (*range(1, 93), 700)}
    with caplog.at_level(logging.INFO):
        scan(study, **files | {"masks": MASKS | {"M4": "lof"}}, weights=weights)
    for words in (
        "2 name variants that are not genotyped",
        "93 weights, of which 1 name no genotyped variant",
        "1 with no weight",
        f"{sum(study[2][j] == 'synonymous' for own in GENES.values() for j in own)} in no mask,",
        "has the category lof. Did you mean 'LoF'?",
    ):
        assert words in caplog.text


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("annotations", "x1 A LoF\nx2 A LoF", "names no variant of the regions.*like x1, x2"),
        ("annotations", "rs1 ENSG1 LoF", "has none of the regions' genes"),
        ("annotations", "rs1 A LoF\nrs2 A", "line 2, holds rs2, A"),
        ("annotations", "rs1 A LoF\nrs1 A synonymous", "gives rs1 two categories in A"),
        ("annotations", "A var rs1 rs2\nA anno LoF", "line 2, has 1 entries for the 2 variants"),
        ("annotations", "A var rs1\nA var rs2", "line 2, is not the one var"),
        ("masks", "M1 pLoF", "uses none of the variants' categories"),
        ("masks", "M1 LoF\nM1 synonymous", "line 2, repeats the mask 'M1'"),
        ("masks", "LoF", "line 1, holds only 'LoF'"),
        ("masks", "", "holds no masks"),
        ("weights", "rs1 1\nrs2 -1", "line 2, has '-1' as a weight"),
        ("weights", "rs1 1\nrs1 2", "gives rs1 a second weight"),
        ("weights", "rs1 12 0.5\nrs2 13 0.5", "a header must call one of them weight"),
        ("weights", "x1 1\nx2 1", "names no variant"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(study, files, tmp_path, name, text, message):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(InputError, match=f"bad.txt.*{message}"):
        scan(study, **files | {name: tmp_path / "bad.txt"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"masks": MASKS}, "needs --annotations"),
        ({"pool_mac": 5}, "setting of --rare"),
        ({"max_maf": "0.01,0.001"}, "need --rare"),
        ({"max_maf": "1%%"}, "takes frequencies"),
        ({"max_maf": 0.7}, "from 0 to 0.5"),
        ({"rare": True, "maf": 0.05}, "No variant can pass both"),
        ({"weights": "absent.txt"}, "neither a file, nor flat, nor two Beta shapes"),
        ({"weights": (0, 25)}, "must be a positive number"),
        ({"mac": -1}, "at least 0"),
    ],
)
def test_options_that_cannot_work_are_refused(study, options, message):
    with pytest.raises(InputError, match=message):
        scan(study, tile_kb=1, **options)
