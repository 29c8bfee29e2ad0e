"""Sparse kinship against the dense route."""

import logging
import subprocess

import numpy as np
import pytest
from scipy.linalg import block_diag

import gwas_brrr
from gwas_brrr import InputError, limits
from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.support.cli import run
from tests.support.data import InMemory, write_plink, write_samples
from tests.support.exomes import rare_counts

OPTIONS = {"tile_kb": 0.01, "permutations": 0, "chains": 1, "iterations": 200}
SIZES = [1] * 150 + [2] * 60 + [3] * 30 + [5] * 10 + [40]
IIDS = [f"s{i:07}" for i in range(sum(SIZES))]


@pytest.fixture(scope="module")
def study():
    """Families of several sizes, mixed up, with twins and a half-sib in some; heritable traits."""
    rng = np.random.default_rng(1)
    families = [(np.eye(size) + 1) / 2 for size in SIZES]
    families[150][:] = 1
    for family in families[210::2]:
        family[0, 1:] = family[1:, 0] = 0.25
    order = rng.permutation(sum(SIZES))
    matrix = block_diag(*families)[np.ix_(order, order)]
    root = np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix)))
    counts = np.digitize(root @ rng.normal(size=(len(root), 100)), [0, 1.2]).astype(float)
    covar = np.column_stack([root @ rng.normal(size=len(root)), rng.normal(size=len(root))])
    traits = root @ rng.normal(size=(len(root), 4)) * [0, 0.6, 1, 1.5] + covar[:, :1]
    traits += rng.normal(size=traits.shape) + rng.normal(size=(len(root), 1)) + 0.4 * counts[:, :1]
    return counts, traits, covar, matrix


def write_grm(folder, matrix):
    rows, columns = np.nonzero(np.tril(matrix))
    lines = (f"{i}\t{j}\t{matrix[i, j]}\n" for i, j in zip(rows, columns, strict=True))
    (folder / "k.grm.sp").write_text("".join(lines))
    (folder / "k.grm.id").write_text("".join(f"s{i:07}\ts{i:07}\n" for i in range(len(matrix))))
    return folder / "k.grm.sp"


def write_pairs(path, matrix, header="#FID1 IID1 FID2 IID2 NSNP KINSHIP", line="0 {} 0 {} 9 {}"):
    pairs = zip(*np.nonzero(np.tril(matrix, -1)), strict=True)
    lines = [line.format(f"s{i:07}", f"s{j:07}", matrix[i, j] / 2) for i, j in pairs]
    path.write_text("\n".join([header, *lines]))
    return path


def scan(study, kinship, counts=None, traits=None, **options):
    genotypes = InMemory(study[0] if counts is None else counts)
    traits = study[1] if traits is None else traits
    found = gwas_brrr.scan_signals(
        genotypes, traits, covar=study[2], kinship=kinship, **OPTIONS | options
    )
    return found.table.sort_values("start", ignore_index=True), found.lead_effects


def assert_close(ours, theirs, tolerance):
    for test in COMMON_P_VALUES:
        logs = (np.log(table[f"p_{test}"]) for table in (ours, theirs))
        np.testing.assert_allclose(*logs, rtol=tolerance, atol=tolerance, err_msg=test)


@pytest.mark.parametrize("case", ["one trait", "four traits", "some samples", "rare"])
def test_it_equals_the_dense_route(study, tmp_path, case):
    """With several heritabilities the two take the covariates out in another order."""
    options = {
        "one trait": {"traits": study[1][:, 2]},
        "some samples": {"keep": [f"s{i:07}" for i in range(300)]},
        "rare": {"rare": True, "counts": rare_counts(np.random.default_rng(2), 450, 100, 0.03)},
    }.get(case, {})
    np.savetxt(tmp_path / "k.txt", study[3], fmt="%g")
    ours, effects = scan(study, write_grm(tmp_path, study[3]), **options)
    dense, dense_effects = scan(study, tmp_path / "k.txt", **options)
    assert_close(ours, dense, 2e-3 if case == "one trait" else 0.03)
    np.testing.assert_allclose(effects["beta"].tolist(), dense_effects["beta"].tolist(), atol=5e-3)
    with pytest.raises(AssertionError):
        assert_close(ours, scan(study, None, **options)[0], 0.1)


@pytest.mark.parametrize(
    ("name", "header", "line"),
    [
        ("k.kin0", "#FID1 IID1 FID2 IID2 NSNP KINSHIP", "0 {} 0 {} 9 {}"),
        ("k.kin0", "#IID1\tIID2\tKINSHIP", "{}\t{}\t{}"),
        ("k.kin0", "FID1 ID1 FID2 ID2 Kinship InfType", "{0} {0} {1} {1} {2} FS"),
        ("ukb_rel.dat", "ID1 ID2 HetHet IBS0 Kinship", "{} {} 0.1 0.01 {}"),
    ],
)
def test_a_table_of_kinships_is_the_matrix_of_twice_those(study, tmp_path, name, header, line):
    noisy = study[3] + np.eye(len(study[3]), k=-7) * (study[3] == 0) * 0.03
    ours = scan(study, write_pairs(tmp_path / name, noisy, header, line))[0]
    assert_close(ours, scan(study, write_grm(tmp_path, study[3]))[0], 1e-5)


def test_kings_pairs_within_families_are_read_from_its_other_file(study, tmp_path, caplog):
    is_close = study[3] > 0.3
    write_pairs(tmp_path / "k.kin", study[3] * is_close, "FID ID1 ID2 Kinship", "0 {} {} {}")
    with caplog.at_level(logging.INFO):
        ours = scan(study, write_pairs(tmp_path / "k.kin0", study[3] * ~is_close))[0]
    assert (
        "k.kin: 1,030 related pairs; 300 samples in 101 families, the largest of 40" in caplog.text
    )
    assert_close(ours, scan(study, write_grm(tmp_path, study[3]))[0], 1e-5)


def test_a_shard_with_another_kin_file_is_refused(study, tmp_path):
    prefix, is_close = write_plink(tmp_path / "g", study[0], iids=IIDS), study[3] > 0.3
    data = ["--bfile", prefix, "--pheno", write_samples(tmp_path / "p.tsv", study[1], iids=IIDS)]
    data += ["--kinship", write_pairs(tmp_path / "k.kin0", study[3] * ~is_close), "--no-report"]
    for shard, scale in ((1, 1), (2, 0.9)):
        close = study[3] * is_close * scale
        write_pairs(tmp_path / "k.kin", close, "FID ID1 ID2 Kinship", "0 {} {} {}")
        run(
            "assoc", *data, "--tile-kb", 5, "--shard", f"{shard}/2", "--out", tmp_path / f"s{shard}"
        )
    shards = sorted(tmp_path.glob("s?.assoc.tsv"))
    assert "--kinship" in run("merge", *shards, "--out", tmp_path / "m", status=2)


@pytest.mark.slow
def test_plink2s_table_serves_with_pcs_permutations_and_power(plink2, tmp_path, caplog):
    rng = np.random.default_rng(3)
    parents = np.repeat(rng.binomial(2, 0.4, (2, 60, 6000)), 3, axis=1)
    counts = rng.binomial(1, parents / 2).sum(axis=0)
    prefix = write_plink(tmp_path / "g", counts)
    making = ["--make-king-table", "--king-table-filter", "0.1", "--silent"]
    subprocess.run([plink2, "--bfile", prefix, *making, "--out", prefix], check=True)
    traits = np.repeat(rng.normal(size=(60, 3)), 3, axis=0) + rng.normal(size=(180, 3))
    options = {"kinship": f"{prefix}.kin0", "pcs": 2, "tile_kb": 20, "chains": 1, "iterations": 100}
    with caplog.at_level(logging.INFO):
        table = gwas_brrr.scan(prefix, traits, permutations=200, permute_below=1, **options)
    assert "180 related pairs; 180 samples in 60 families" in caplog.text
    assert np.corrcoef(table["p_brrr"], table["p_perm"])[0, 1] > 0.9
    top = table.iloc[0]
    power = gwas_brrr.power(prefix, traits, gene=top["region"], methods="lm", **options)
    assert power["score"][0] == pytest.approx(top["lm_min_p"], rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("k.grm.sp", lambda text: text + "450\t3\t0.5\n", "line .*numbered from 0 to 449"),
        ("k.grm.sp", lambda text: text[: text.rindex("449\t449")], "no diagonal entry for 1"),
        ("k.grm.sp", lambda text: text + "7 3\n", "needs two whole numbers and an entry"),
        ("k.grm.sp", lambda text: text + "3\t3\t0.5\n", "pair s0000003 and s0000003 two values"),
        ("k.kin0", lambda text: text.replace("s0", "x0"), "have no sample in common"),
        ("k.kin0", lambda text: text.partition("\n")[2], "lacks a header"),
        ("k.kin0", lambda text: text + "\n0 s0000001 0 s00", "Copy the file again"),
        ("k.kin0", lambda text: text.replace(" 0.5\n", " 1\n"), "a kinship of at most 0.5"),
    ],
)
def test_a_bad_file_is_refused(study, tmp_path, name, spoil, message):
    write_grm(tmp_path, study[3]), write_pairs(tmp_path / "k.kin0", study[3])
    (tmp_path / name).write_text(spoil((tmp_path / name).read_text()))
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        scan(study, tmp_path / name)


def test_the_limit_is_on_a_family_and_not_on_the_samples(study, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "KINSHIP_SAMPLES", 100)
    assert (scan(study, write_grm(tmp_path, study[3]))[0]["status"] == "ok").all()
    monkeypatch.setattr(limits, "FAMILY_SAMPLES", 39)
    with pytest.raises(InputError, match=r"links 40 samples.*at most 39.*--king-table-filter"):
        scan(study, tmp_path / "k")


def test_a_table_without_relatives_changes_nothing(study, tmp_path, caplog):
    ours = scan(study, write_pairs(tmp_path / "k.kin0", np.eye(450)))[0]
    assert "lists no relatives" in caplog.text
    assert_close(ours, scan(study, None)[0], 1e-4)
