"""What is wrong with a file, a panel or an option is caught and reported."""

import logging

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from gwas_brrr import InputError
from tests.support.data import InMemory, write_plink
from tests.support.logs import warnings_in
from tests.support.summaries import OTHER_STRAND, named, swapped, t_statistics, z_frame


@pytest.fixture(scope="module")
def clean(cohort, tmp_path_factory):
    return cohort.scan(cohort.write(tmp_path_factory.mktemp("clean")))


@pytest.fixture(autouse=True)
def log_everything(caplog):
    caplog.set_level(logging.INFO)


def test_swapped_flipped_ambiguous_and_absent_variants_are_counted(cohort, tmp_path, caplog):
    table = cohort.results(0)
    is_pair = (table["a1"] == table["a2"].str.translate(OTHER_STRAND)).to_numpy()
    table = swapped(table, np.arange(1200) < 100)
    for column in ("a1", "a2"):
        table.loc[1000:, column] = table.loc[1000:, column].str.translate(OTHER_STRAND)
    table = pd.concat([table, table[:7].assign(pos=5, id="other")])
    found = cohort.scan(cohort.write(tmp_path, 1, lambda _: table))
    is_kept = ~is_pair | (np.abs(table["f"][:1200] - 0.5) > 0.1).to_numpy()
    assert (
        f"7 are absent from the panel and {is_kept.sum():,} match: {is_kept[100:1000].sum()} as "
        f"written, {is_kept[:100].sum()} with swapped alleles, {is_kept[1000:].sum()} on the other"
    ) in caplog.text
    assert f"Dropped: {np.sum(~is_kept)} ambiguous in strand" in caplog.text
    assert found.table["n_snps"].sum() == is_kept.sum()


def test_another_build_is_matched_by_rsid_or_refused(cohort, clean, tmp_path, caplog):
    files = cohort.write(tmp_path, change=lambda table: table.assign(pos=table["pos"] + 5000))
    pd.testing.assert_frame_equal(cohort.scan(files).table, clean.table, atol=0)
    assert "another genome build" in warnings_in(caplog)
    # Every position then meets the next SNP, whose alleles sometimes agree.
    files = cohort.write(tmp_path, change=lambda t: t.assign(pos=t["pos"] + 5000, id="."))
    with pytest.raises(InputError, match="another genome build"):
        cohort.scan(files)


def test_a_panel_of_another_ancestry_is_reported_and_keep_mends_it(cohort, tmp_path, caplog):
    """Balding and Nichols' model, with Fst = 0.1 for the first 300 samples of the panel."""
    rng, f = np.random.default_rng(0), cohort.counts.mean(axis=0) / 2
    counts = rng.binomial(2, np.repeat([rng.beta(4 * f, 4 * (1 - f)), f], 300, axis=0))
    variants, files = cohort.variants, cohort.write(tmp_path)
    alleles = (variants["effect_allele"] + variants["other_allele"]).tolist()
    panel = write_plink(tmp_path / "p", counts, variants["chrom"], variants["pos"], None, alleles)
    for samples, is_reported in ((range(300, 600), False), (range(300), True)):
        gwas_brrr.scan_summary(files, panel, cohort.regions, keep=[f"s{i}" for i in samples])
        assert ("two ancestries" in warnings_in(caplog)) == is_reported


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("gcta", {"p": 1e-30}, "p-value contradicts the effect"),
        ("gcta", {"n": 200}, "under 50% of the usual sample size"),
        ("bolt", {"se": 1.0, "beta": 9.0, "p": 2.3e-19}, "under 50% of the usual sample size"),
        ("gcta", {"f": 0.99}, "frequency is far from the panel's"),
    ],
)
def test_a_faulty_snp_is_dropped_and_reported(name, change, message, cohort, tmp_path, caplog):
    def faulty(table):
        table.loc[5, list(change)] = list(change.values())
        return table

    table = cohort.scan(cohort.write(tmp_path, 1, faulty, name), sample_size=600).table
    assert message in warnings_in(caplog)
    assert table.set_index("region")["n_snps"].sort_values().head(2).to_dict()["G0"] == 19
    assert table["n_snps"].sum() == 1199


def test_standard_errors_on_another_scale_are_refused(cohort, tmp_path):
    files = cohort.write(tmp_path, 1, lambda table: table.assign(se=table["se"] / 3), "gcta")
    with pytest.raises(InputError, match="p-value contradicts"):
        cohort.scan(files)


def test_a_saddlepoint_p_value_wins_over_the_wald_statistic(cohort, tmp_path):
    def corrected(table):
        table.loc[5, ["beta", "se", "p"]] = 0.7, 0.1, 1e-8
        return table

    found = cohort.scan(cohort.write(tmp_path, 1, corrected, "saige"))
    effects = found.lead_effects.set_index("snp")
    assert effects.loc["rs5", "p"] == pytest.approx(1e-8, rel=0.01, abs=0)


def test_a_snp_that_one_trait_lacks_is_tested_on_the_others(cohort, clean, tmp_path, caplog):
    files = cohort.write(tmp_path, change=lambda table: table.drop(range(400, 420)))
    found = cohort.scan(files)
    assert "20 variants lack a result in some traits" in caplog.text
    assert found.table["n_snps"].sum() == 1200
    assert found.signals["lead_snp"].tolist() == clean.signals["lead_snp"].tolist()
    assert found.lead_effects["beta"].isna().tolist() == [True, False, False]
    table = cohort.scan(files, ld_in_sample=True, iterations=50).table
    assert table.set_index("region").loc["G20", "status"] == "all_variants_filtered"
    assert "20 that some traits lack" in caplog.text


def test_too_few_snps_for_the_correlation_is_an_error(cohort):
    frame = z_frame(t_statistics(cohort.counts, cohort.traits), cohort.variants)[:150]
    with pytest.raises(InputError, match=r"too few SNPs to estimate.*--trait-correlation"):
        cohort.scan(frame, sample_size=600)
    assert len(cohort.scan(frame, sample_size=600, trait_correlation=cohort.correlation).table)


def test_a_wrong_correlation_is_reported_and_gives_no_false_hits(cohort, caplog):
    """The traits' own correlation is wrong for studies that share no samples."""
    z = np.random.default_rng(0).standard_normal((1200, 16))
    given = {"sample_size": 600, "trait_correlation": cohort.correlation}
    assert cohort.scan(z_frame(z, cohort.variants), **given).signals.empty
    assert "contradict --trait-correlation" in warnings_in(caplog)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pcs": 2}, "--pcs needs individuals"),
        ({"kinship": "auto"}, "--kinship needs individuals"),
        ({"shuffle": True}, "--shuffle needs individuals"),
        ({"rare": True}, "--rare needs individuals"),
        ({"pheno": np.zeros((600, 1))}, "one of --pheno"),
        ({"sample_size": None}, "gives no sample size"),
        ({"pheno_name": "t99"}, "no trait 't99'"),
        ({"trait_correlation": named(np.eye(1))}, "lacks the trait"),
        ({"trait_correlation": named(np.array([[1, 0.5], [0, 1]]))}, "mirror image"),
    ],
)
def test_options_that_cannot_work(options, message, cohort):
    frame = z_frame(np.ones((1200, 2)), cohort.variants)
    with pytest.raises(InputError, match=message):
        cohort.scan(frame, **{"sample_size": 600} | options)


def test_z_scores_without_alleles_are_refused(cohort):
    with pytest.raises(InputError, match="no column effect_allele"):
        cohort.scan(pd.DataFrame({"t0": 1.0}, cohort.variants["id"]), sample_size=600)


def test_in_sample_ld_from_a_smaller_panel_is_doubted(cohort, caplog):
    panel = InMemory(cohort.counts[:200])
    frame = z_frame(t_statistics(cohort.counts, cohort.traits[:, :1]), panel.variants)
    gwas_brrr.scan_summary(frame, panel, tile_kb=1, sample_size=600, ld_in_sample=True)
    assert "Leave out --ld-in-sample" in warnings_in(caplog)


def test_in_sample_ld_from_more_people_than_the_gwas_is_doubted(cohort, caplog):
    panel = InMemory(cohort.counts[:, :20])
    for n_samples in (600, 400):
        t = t_statistics(cohort.counts[:n_samples, :20], cohort.traits[:n_samples, :1])
        options = {"tile_kb": 1, "sample_size": n_samples, "ld_in_sample": True, "iterations": 50}
        gwas_brrr.scan_signals(panel, sumstats=z_frame(t, panel.variants), **options)
        assert ("GWAS of t0 only 400" in warnings_in(caplog)) == (n_samples == 400)
