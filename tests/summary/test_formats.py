"""Every format gives the same z-scores with the right sign, or an error that says why not."""

import gzip
import logging

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError
from gwas_brrr.io.sumstats.manifest import open_summaries
from tests.support.summaries import LAYOUTS, as_format, swapped, write_gwas


def rows_of(path):
    return pd.concat(block.to_pandas() for block in open_summaries([path])[0].parts[0].blocks())


@pytest.mark.slow
def test_one_cohort_in_every_format_gives_one_table(cohort, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    rng, mixed = np.random.default_rng(1), {}
    for trait, name in enumerate(LAYOUTS):
        table = swapped(cohort.results(trait), rng.random(1200) < 0.5).sample(
            frac=1, random_state=1
        )
        mixed[f"t{trait}"] = write_gwas(tmp_path / f"{name}{'.gz' * (trait % 2)}", table, name)
    found = cohort.scan(mixed, sample_size=600)
    assert "SAIGE, effect allele Allele2" in caplog.text
    assert "METAL, effect allele Allele1" in caplog.text
    assert "Dropped:" not in caplog.text
    expected = cohort.scan(cohort.write(tmp_path, len(LAYOUTS)))
    for ours, theirs in zip(found[:3], expected[:3], strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3, atol=0)
    # The effects are those of least squares on traits of variance 1.
    x, y = cohort.counts[:, cohort.causal], cohort.traits / cohort.traits.std(axis=0)
    assert set(found.lead_effects["snp"]) == {f"rs{cohort.causal}"}
    np.testing.assert_allclose(found.lead_effects["beta"], np.polyfit(x, y, 1)[0], rtol=2e-3)


@pytest.mark.parametrize(
    "name",
    [
        *("bolt.stats", "lm.assoc.txt", "lmm.assoc.txt", "p1.assoc.linear", "p1ci.assoc.linear"),
        *("p2.Y.glm.linear", "p2b.Y.glm.linear"),
    ],
)
def test_real_programs_give_the_planted_sign(name, shared, europeans):
    """The simulated trait rises by 1 for each T, and the panel counts C."""
    path = shared / f"data/sumstat_formats/planted_{name}"
    found = gwas_brrr.scan_signals(europeans, sumstats=path, tile_kb=5000, sample_size=379)
    (effect,) = found.lead_effects.to_dict("records")
    assert (effect["snp"], effect["effect_allele"], effect["other_allele"]) == ("rs62224621", *"CT")
    assert effect["beta"] < -8 * effect["se"]


@pytest.fixture(scope="module")
def europeans(shared):
    return gwas_brrr.read_plink(shared / "data/human_ld/geno")


@pytest.mark.parametrize(
    ("name", "effect_allele", "pos", "z"),
    [
        ("bolt_polypred.stats", "G", 20000475, 0.00147184 / 0.00196966),
        ("finngen_R9.tsv", "A", 13668, -0.379548 / 1.78372),
        ("gwas_ssf.tsv", "A", 869388, -0.016619 / 0.00806496),
        ("gwascatalog_new.h.tsv", "G", 1026830, 0.0337379 / 0.00989031),
        ("gwascatalog_old.h.tsv", "A", 49413, -0.06619 / 0.04952),
        ("gwasvcf_ieu-a-2.vcf", "C", 721290, -0.0067 / 0.0145),
        ("ldsc.sumstats", "A", -1, 0.70376361),
        ("ldsc_merge.sumstats", "T", -1, 1.24237021),
        ("metal_stderr.tbl", "t", -1, 0.0122 / 0.0140),
        ("metal_test01.tbl", "t", -1, 1.121),
        ("plink2_ukb_height.glm.linear", "C", 17500905, -0.765365),
        ("regenie.regenie", "1", 1, 0.0775674 / 0.230001),
        ("saige.txt", "2", 1, 1.05265 / 0.186399),
    ],
)
def test_real_files_read_as_they_are_printed(name, effect_allele, pos, z, shared):
    rows = rows_of(shared / "data/sumstat_formats" / name)
    first = rows.assign(z=rows["z"].fillna(rows["beta"] / rows["se"])).dropna(subset="z").iloc[0]
    assert (first["effect_allele"], first["pos"]) == (effect_allele, pos)
    assert first["z"] == pytest.approx(z)


def test_the_catalogs_metadata_gives_the_sample_size(shared):
    assert open_summaries(shared / "data/sumstat_formats/gwas_ssf.tsv*")[0].n_samples == 12345


def test_a_file_without_an_effect_allele_is_refused(shared):
    with pytest.raises(InputError, match="sign cannot be known"):
        open_summaries(shared / "data/sumstat_formats/planted_p1.qassoc")


def test_a_manifest_names_traits_sizes_parts_and_unknown_columns(cohort, tmp_path):
    files, table = cohort.write(tmp_path), cohort.results(0)
    table.drop(columns="n").to_csv(tmp_path / "own.csv", index=False)
    with pytest.raises(InputError, match=r"own.csv has no header of a known format.*manifest"):
        cohort.scan([tmp_path / "own.csv", *files[1:]])
    for chrom, part in cohort.results(1).groupby("chrom"):
        write_gwas(tmp_path / f"chr{chrom}.txt", part, "bolt")
    manifest = tmp_path / "manifest.csv"
    manifest.write_text(
        "trait,file,N,effect_allele,other_allele,id,beta,p\n"
        "t0,own.csv,600,a1,a2,id,beta,p\nt1,chr*.txt,600\nt2,t2.tsv\n"
    )
    pd.testing.assert_frame_equal(
        cohort.scan(manifest).table, cohort.scan(files).table, rtol=1e-3, atol=0
    )
    manifest.write_text("trait,file,effect_allele,id,beta,se\nt0,own.csv,a1,id,beta,stderr\n")
    with pytest.raises(InputError, match="no column 'stderr'"):
        cohort.scan(manifest)


def test_data_frames_are_read_as_files_are(cohort, tmp_path):
    frames = {f"t{k}": as_format(cohort.results(k), "regenie") for k in range(3)}
    expected = cohort.scan(cohort.write(tmp_path)).table
    pd.testing.assert_frame_equal(cohort.scan(frames).table, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("files", "names"),
    [
        (["run.1.HDL.glm.linear", "run.1.HDL_C.glm.linear"], ["HDL", "HDL_C"]),
        (["out_LDL.regenie.gz", "out_TG.regenie.gz", "GCST1.h.tsv.gz"], ["LDL", "TG", "GCST1"]),
        (["a.PHENO1.glm.linear", "b.PHENO1.glm.linear"], ["a.PHENO1", "b.PHENO1"]),
        (["hdl/gwas.txt", "ldl/gwas.txt"], ["hdl", "ldl"]),
    ],
)
def test_traits_are_named_after_their_files(files, names, tmp_path):
    for file in files:
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).write_text("SNP A1 A2 Z N\n")
    assert [one.trait for one in open_summaries([tmp_path / file for file in files])] == names


LINES = ["SNP A1 A2 Z N", "rs1 A G 1.5 100", "rs2 C T -0.25 90"]


@pytest.mark.parametrize(
    "data",
    [
        "\r\n".join(LINES).replace(" ", "\t").encode("utf-16"),
        "\n".join(["My study", "", *LINES, ";;;;"]).replace(" ", ";").replace(".", ",").encode(),
        "\n".join(["\ufeff" + LINES[0], LINES[1], "# note", LINES[2]]).replace(" ", " , ").encode(),
        gzip.compress(f"{LINES[0]}\n {LINES[1]}\n".encode())
        + gzip.compress(f"{LINES[0]}\n{LINES[2]}\t\n".encode()),
    ],
    ids=["utf-16", "spreadsheet", "padded", "joined"],
)
def test_files_as_people_save_them(data, tmp_path):
    (tmp_path / "file").write_bytes(data)
    rows = rows_of(tmp_path / "file")[["id", "effect_allele", "z", "n"]]
    assert rows.to_numpy().tolist() == [["rs1", "A", 1.5, 100], ["rs2", "C", -0.25, 90]]


@pytest.mark.parametrize(
    ("last", "message"),
    [("rs3 A G high 9", "line 502, has 'high' as Z"), ("rs3 A G", "line 502, has 3 cells for 5")],
)
def test_a_faulty_line_is_named(last, message, tmp_path):
    (tmp_path / "file").write_text("\n".join([LINES[0], *[LINES[1]] * 500, last]))
    with pytest.raises(InputError, match=message):
        rows_of(tmp_path / "file")


def test_a_download_that_was_cut_short_is_refused(cohort, tmp_path):
    path = write_gwas(tmp_path / "t.gz", cohort.results(0))
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match="cut short"):
        cohort.scan(path)
