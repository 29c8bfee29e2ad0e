"""Several cohorts: their inputs, their combined effects, and what is caught between them."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gwas_brrr
from gwas_brrr import InputError
from gwas_brrr.sumstats.meta import store
from tests.support.cli import run
from tests.support.cohorts import cohort_tables, write_folder
from tests.support.data import InMemory, factor_traits, linked_counts, read_tsv
from tests.support.logs import warnings_in
from tests.support.summaries import OTHER_STRAND, gwas, named, swapped, write_gwas
from tests.support.tables import assert_same_p, assert_same_results

PARTS = {"a": np.s_[:250], "b": np.s_[250:450], "c": np.s_[450:]}
K = 4


def tables_of(cohort, samples, traits=range(K), rows=np.s_[:]):
    values, names = cohort.traits[samples][:, list(traits)], [f"t{k}" for k in traits]
    return cohort_tables(cohort.counts[samples], values, cohort.variants, names, rows)


@pytest.fixture(scope="module")
def tables(cohort):
    return {name: tables_of(cohort, samples) for name, samples in PARTS.items()}


@pytest.fixture(scope="module")
def folders(cohort, tables, tmp_path_factory):
    home = tmp_path_factory.mktemp("cohorts")
    return [
        write_folder(home / f"{name}.sumstats", tables[name], cohort.traits[samples, :K])
        for name, samples in PARTS.items()
    ]


@pytest.fixture(scope="module")
def genes(cohort):
    return cohort.regions.iloc[18:23]


@pytest.fixture(scope="module")
def combined(cohort, folders, genes):
    return cohort.scan(folders, regions=genes)


def scan(cohort, genes, cohorts, **options):
    return cohort.scan(cohorts, regions=genes, trait_correlation=cohort.correlation, **options)


def assoc(cohort, out, *words):
    genes = ("--regions", f"{cohort.panel}.genes.txt")
    return run("assoc", "--bfile", cohort.panel, *genes, "--threads", 1, "--out", out, *words)


def assert_inverse_variance(effects, tables):
    """The formulas are those of Willer et al. (2010) for METAL, and Cochran's."""
    assert len(effects)
    for row in effects.itertuples():
        own = {
            name: by_trait[row.trait].set_index("rsid").loc[row.snp]
            for name, by_trait in tables.items()
            if row.trait in by_trait and row.snp in set(by_trait[row.trait]["rsid"])
        }
        betas, errors, sizes = np.array([[o.beta, o.standard_error, o.n] for o in own.values()]).T
        beta, se = np.average(betas, weights=errors**-2), np.sum(errors**-2) ** -0.5
        assert (row.beta, row.se, row.n) == pytest.approx((beta, se, sizes.sum()), rel=1e-5)
        assert_same_p(row.p, 2 * stats.norm.sf(abs(beta) / se))
        assert row.n_cohorts == len(own)
        for name in tables:
            shown = getattr(row, f"beta_{name}"), getattr(row, f"se_{name}")
            right = (own[name].beta, own[name].standard_error) if name in own else (np.nan,) * 2
            assert shown == pytest.approx(right, rel=1e-5, nan_ok=True)
        q = np.sum(((betas - beta) / errors) ** 2) if len(own) > 1 else np.nan
        right = q, stats.chi2.sf(q, len(own) - 1)
        assert (row.cochran_q, row.p_heterogeneity) == pytest.approx(right, rel=1e-3, nan_ok=True)


def test_folders_combine_by_inverse_variance(cohort, tables, folders, genes, caplog):
    found = cohort.scan(folders, regions=genes)
    assert not warnings_in(caplog)
    assert found.signals["lead_snp"].tolist() == [cohort.variants["id"][cohort.causal]]
    assert set(found.table["n_samples"]) == {600}
    assert_inverse_variance(found.lead_effects, tables)
    effects, own = found.lead_effects, next(iter(tables.values()))
    for row in effects.itertuples():  # By least squares, se^2 n 2f(1 - f) is a trait's variance.
        snps = own[row.trait].rename(columns={"effect_allele_frequency": "f"})
        sd = np.sqrt(snps.eval("standard_error**2 * n * 2 * f * (1 - f)").median())
        assert row.trait_sd == pytest.approx(sd, rel=0.15)


def test_cohorts_may_lack_traits_and_variants(cohort, genes):
    tables = {
        "a": tables_of(cohort, PARTS["a"], [0, 1, 2, 3]),
        "b": tables_of(cohort, PARTS["b"], [2, 0]),
        "c": tables_of(cohort, PARTS["c"], [4, 1, 0], np.arange(1200) % 5 != 0),
    }
    tables["c"]["t4"] = tables_of(cohort, PARTS["c"], [4])["t4"]
    tables["c"]["t1"] = tables_of(cohort, PARTS["c"], [1])["t1"]
    effects = scan(cohort, genes, tables).lead_effects
    assert effects["n_cohorts"].tolist() == [2, 2, 2, 1, 1]
    assert_inverse_variance(effects, tables)


def test_the_tests_use_each_snps_own_correlation(cohort, tmp_path):
    """A dense twin of sum_c w_ck w_cl R_c,kl, with the product's damping of 6 copies."""
    is_kept, traits = np.arange(1200) % 3 != 0, {"a": [0, 1, 2, 3], "b": [0, 1], "c": [0, 1, 2, 3]}
    tables = {n: tables_of(cohort, PARTS[n], traits[n], is_kept | (n != "c")) for n in PARTS}
    values = {name: cohort.traits[PARTS[name]][:, traits[name]] for name in PARTS}
    folders = [write_folder(tmp_path / name, tables[name], values[name]) for name in PARTS]
    snps = cohort.variants.iloc[405:414]
    regions = snps.assign(start=snps["pos"], end=snps["pos"], region=snps["id"])
    table = gwas_brrr.scan_summary(
        folders, cohort.panel, regions[["chrom", "start", "end", "region"]], threads=1
    ).set_index("region")
    for snp, name in snps["id"].items():
        scores, covariance, sizes = np.zeros(K), np.zeros((K, K)), np.zeros(K)
        for part in "abc" if is_kept[snp] else "ab":
            x, y, own = cohort.counts[PARTS[part], snp], values[part], np.s_[: len(traits[part])]
            x, y = x - x.mean(), y / y.var(axis=0, ddof=1)
            scores[own] += x @ y
            covariance[own, own] += x @ x * np.cov(y.T)
            sizes[own] += len(x)
        frequency = cohort.counts[:, snp].mean() / 2
        damping = 1 + 6 / (2 * min(frequency, 1 - frequency) * sizes)
        best = np.max(scores**2 / covariance.diagonal() / damping)
        assert stats.chi2.isf(table["lm_min_p"][name], 1) == pytest.approx(best, rel=2e-3)
        distance = scores @ np.linalg.solve(covariance, scores)
        found = stats.chi2.isf(table["p_cca"][name], K)
        assert 0.99 * distance / damping.max() < found < 1.01 * distance / damping.min()


@pytest.mark.slow
def test_the_command_its_report_and_its_shards(cohort, folders, combined, tmp_path):
    assoc(cohort, tmp_path / "all", "--chr", 1, "--sumstats", *folders)
    page = " ".join((tmp_path / "all.html").read_text().split())
    assert "meta-analysis of 3 cohorts" in page
    assert "The 3 cohorts (a, b, c) were combined" in page
    assert "computed from the samples in each cohort" in page
    effects = pd.read_csv(tmp_path / "all.lead_effects.tsv", sep="\t")
    assert_same_results(effects.astype({"n": "Int64"}), combined.lead_effects)

    repeated = [word for folder in folders for word in ("--sumstats", folder)]
    pattern = "--sumstats", folders[0].parent / "*.sumstats"
    for name, shard, words in (("s1", 1, repeated), ("s2", 2, pattern), ("two", 2, repeated[:4])):
        assoc(cohort, tmp_path / name, "--chr", 1, "--shard", f"{shard}/2", "--no-report", *words)
    parts = [tmp_path / f"{name}.assoc.tsv" for name in ("s1", "s2", "two")]
    run("merge", *parts[:2], "--no-report", "--out", tmp_path / "merged")
    merged, whole = (read_tsv(tmp_path / f"{name}.assoc.tsv") for name in ("merged", "all"))
    assert_same_results(merged.drop(columns="signal"), whole.drop(columns="signal"))
    assert "cohorts" in run("merge", *parts[::2], "--out", tmp_path / "mixed", status=2)


def test_a_manifest_of_other_formats_alleles_and_strands(
    cohort, folders, genes, combined, tmp_path
):
    lines = ["Cohort,trait,file,n,correlation", f"a,,{folders[0]},,"]
    for name, layout in (("b", "regenie"), ("c", "gemma")):
        counts, traits = cohort.counts[PARTS[name]], cohort.traits[PARTS[name], :K]
        named(np.corrcoef(traits.T)).to_csv(tmp_path / f"{name}.csv")
        for k in range(K):
            table = swapped(gwas(counts, traits[:, k], cohort.variants), np.arange(1200) % 2 == 0)
            if name == "c":
                table[["a1", "a2"]] = table[["a1", "a2"]].map(lambda a: a.translate(OTHER_STRAND))
            write_gwas(tmp_path / f"{name}{k}.txt", table, layout)
            lines.append(f"{name},t{k},{name}{k}.txt,{len(counts)},{name}.csv")
    (tmp_path / "cohorts.csv").write_text("\n".join(lines))
    found = cohort.scan(tmp_path / "cohorts.csv", regions=genes)
    ours, theirs = (one.lead_effects.copy() for one in (found, combined))
    # Without a description, a trait's deviation is estimated from the standard errors.
    np.testing.assert_allclose(ours.pop("trait_sd"), theirs.pop("trait_sd"), rtol=0.01)
    assert_same_results(ours, theirs)
    assert_same_p(found.table["p_omnibus"], combined.table["p_omnibus"])


def test_one_folder_is_its_files_with_their_correlation(cohort, folders, genes):
    files, correlation = sorted(folders[0].glob("t*.tsv")), folders[0] / "correlation.tsv"
    plain = cohort.scan(files, regions=genes, trait_correlation=correlation)
    found = cohort.scan(folders[0], regions=genes)
    pd.testing.assert_frame_equal(found.table, plain.table, check_exact=True)
    pd.testing.assert_frame_equal(found.lead_effects, plain.lead_effects, check_exact=True)


def test_z_scores_are_weighted_by_sample_size(cohort, tables, genes, caplog):
    caplog.set_level("INFO")
    names = {"rsid": "SNP", "effect_allele": "A1", "other_allele": "A2", "n": "N"}

    def bare(table):
        z = table["beta"] / table["standard_error"]
        return table[list(names)].rename(columns=names).assign(Z=z)

    given = {name: {t: bare(table) for t, table in own.items()} for name, own in tables.items()}
    effects = scan(cohort, genes, given).lead_effects
    assert "weighted by sample size" in caplog.text
    for row in effects.itertuples():
        own = pd.DataFrame([one[row.trait].iloc[cohort.causal] for one in given.values()])
        z = np.sqrt(own["N"]) @ own["Z"] / np.sqrt(600)
        assert row.beta / row.se == pytest.approx(z, rel=1e-5)
    mixed = scan(cohort, genes, tables | {"b": given["b"]}).lead_effects
    true = [tables["b"][trait]["beta"][cohort.causal] for trait in mixed["trait"]]
    assert mixed["beta_b"].tolist() == pytest.approx(true, rel=0.2)


@pytest.mark.parametrize(("odd", "factor"), [("a", 38.67), ("c", 1 / 2.2)])
def test_other_units_are_rescaled_with_a_warning(cohort, tables, genes, odd, factor, caplog):
    table = tables[odd]["t1"]
    scaled = table.assign(beta=table["beta"] * factor, standard_error=table.standard_error * factor)
    effects = scan(cohort, genes, tables | {odd: tables[odd] | {"t1": scaled}}).lead_effects
    (warning,) = warnings_in(caplog).splitlines()
    assert warning.startswith(f"{odd} seems to use other units")
    assert "t1 (" in warning
    assert "t0 (" not in warning
    shown = effects.set_index("trait")[f"beta_{odd}"]["t1"]
    assert shown == pytest.approx(table["beta"][cohort.causal], rel=0.15)


def test_log_odds_keep_their_scale_with_any_share_of_cases(cohort, tables, genes, caplog):
    def odds(table, scale):
        beta, se = table["beta"] * scale, table["standard_error"] * scale
        return table.drop(columns="beta").assign(odds_ratio=np.exp(beta), standard_error=se)

    scales = {"a": 1, "b": 2.5}
    given = {name: {"t0": odds(tables[name]["t0"], scale)} for name, scale in scales.items()}
    effects = cohort.scan(given, regions=genes).lead_effects
    assert not warnings_in(caplog)
    right = 2.5 * tables["b"]["t0"].set_index("rsid")["beta"][effects["snp"][0]]
    assert effects["beta_b"][0] == pytest.approx(right, rel=1e-5)


def test_the_same_cohort_is_refused_in_any_guise(cohort, tables, folders, genes, tmp_path):
    with pytest.raises(InputError, match="twice"):
        cohort.scan([folders[0], folders[1], folders[0]])
    with pytest.raises(InputError, match="a and copy are the same cohort"):
        cohort.scan([*folders, shutil.copytree(folders[0], tmp_path / "copy")])
    a = tables["a"]
    guises = [
        a,
        {
            t: one.assign(beta=-10 * one["beta"], standard_error=10 * one.standard_error)
            for t, one in a.items()
        },
        {"t5": a["t0"], "t6": a["t1"]},
        tables["b"] | {"t2": a["t2"]},
        tables_of(cohort, np.s_[100:350]),
        tables_of(cohort, np.s_[:]),
    ]
    for guise in guises:
        with pytest.raises(InputError, match=r"a and other .*share"):
            scan(cohort, genes, {"a": a, "other": guise})


@pytest.mark.slow
def test_a_combined_folder_is_read_with_care(cohort, genes, tmp_path):
    """The second cohort lacks two traits and some SNPs. Theory: adding samples adds variance, so a
    SNP's chi-square can only be below that of the cohorts' own folders."""
    second = tables_of(cohort, PARTS["b"], [0, 1], np.arange(1200) % 3 > 0)
    folders = [
        write_folder(tmp_path / "a", tables_of(cohort, PARTS["a"]), cohort.traits[PARTS["a"], :K]),
        write_folder(tmp_path / "b", second, cohort.traits[PARTS["b"], :2]),
    ]
    p_values = []
    for given, more in ((folders, {"write_sumstats": tmp_path / "ab"}), (tmp_path / "ab", {})):
        cohort.scan(given, regions=genes, variants=tmp_path / "v.tsv.gz", **more)
        p_values.append(read_tsv(tmp_path / "v.tsv.gz")["p_cca"])
    own, again = stats.chi2.isf(p_values, K)
    is_whole = np.arange(360, 460) % 3 > 0
    assert np.all(again < 1.05 * own + 0.1)
    assert again[is_whole].mean() == pytest.approx(own[is_whole].mean(), rel=0.03)


def test_a_combined_folder_alone_gives_effects_in_standard_deviations(
    cohort, tables, genes, tmp_path
):
    """The files are in units of 40. SciPy's regression of the pooled samples is the reference."""
    scaled = {
        name: {"t0": t.assign(beta=40 * t["beta"], standard_error=40 * t["standard_error"])}
        for name, t in ((name, own["t0"]) for name, own in tables.items())
    }
    cohort.scan(scaled, regions=genes, write_sumstats=tmp_path / "all")
    lead = cohort.scan(tmp_path / "all", regions=genes).lead_effects.iloc[0]
    (snp,) = np.flatnonzero(cohort.variants["id"] == lead["snp"])
    fit = stats.linregress(cohort.counts[:, snp], stats.zscore(cohort.traits[:, 0], ddof=1))
    assert (lead["beta"], lead["se"]) == pytest.approx((fit.slope, fit.stderr), rel=0.03)


def test_a_combined_folder_keeps_its_normal_p_values(cohort, folders, genes, tmp_path):
    cohort.scan(folders, regions=genes, write_sumstats=tmp_path / "all", pheno_name="t0")
    cohort.scan(tmp_path / "all", regions=genes, write_sumstats=tmp_path / "again")
    rows = read_tsv(tmp_path / "again" / "t0.tsv.gz")
    right = 2 * stats.norm.sf(rows["beta"].abs() / rows["standard_error"])
    assert_same_p(rows["p_value"], right, 1e-4)


def test_a_folder_that_is_read_is_not_written_over(cohort, folders, genes, tmp_path):
    own = shutil.copytree(folders[0], tmp_path / "own")
    for given in (own, [own, folders[1]], {"a": {"t0": own / "t0.tsv"}}):
        with pytest.raises(InputError, match="could overwrite"):
            cohort.scan(given, regions=genes, write_sumstats=own)


def test_a_dropped_trait_is_told_with_its_cohort(cohort, tables, genes, caplog):
    scan(cohort, genes, tables | {"b": tables["b"] | {"t1": tables["b"]["t1"][:100]}})
    assert "Cohort b: Dropped 1 trait(s)" in warnings_in(caplog)


def test_traits_spelt_otherwise_draw_a_warning(cohort, tables, genes, caplog):
    given = {"a": {"HDL_C": tables["a"]["t0"]}, "b": {"hdl-c": tables["b"]["t0"]}}
    cohort.scan(given, regions=genes)
    assert "HDL_C, hdl-c count as different traits" in warnings_in(caplog)


@pytest.mark.slow
def test_a_small_overlap_is_allowed_for(tmp_path, caplog):
    rng = np.random.default_rng(1)
    counts, traits = linked_counts(rng, 900, 1500, 0.0), factor_traits(rng, 900, 12)
    panel = InMemory(counts)
    folders = [
        write_folder(
            tmp_path / name, cohort_tables(counts[at], traits[at], panel.variants), traits[at]
        )
        for name, at in (("a", np.s_[:500]), ("b", np.s_[400:]))
    ]
    places = panel.variants["pos"][:400]
    regions = pd.DataFrame({"chrom": 1, "start": places, "end": places, "region": places})
    table = gwas_brrr.scan_summary(folders, panel, regions, threads=1)
    (warning,) = warnings_in(caplog).splitlines()
    assert 75 < int(warning.split("share about ")[1].split()[0]) < 125
    # Uncorrected, the chi-squares would have a mean of 12 x 1.2, with a standard error of 0.3.
    assert 11 < stats.chi2.isf(table["p_cca"], 12).mean() < 12.8


@pytest.mark.slow
def test_the_pooled_genotypes_serve_as_own_ld_only_if_they_are(cohort, tables, genes, caplog):
    own = scan(cohort, genes, tables, ld_in_sample=True, iterations=100, chains=1).table
    assert own["p_brrr"].notna().all()
    assert not warnings_in(caplog)
    for gap in ({"traits": [0, 1]}, {"rows": np.arange(1200) % 3 > 0}):
        caplog.clear()
        given = tables | {"c": tables_of(cohort, PARTS["c"], **gap)}
        assert scan(cohort, genes, given, ld_in_sample=True).table["p_brrr"].isna().all()
        assert "--ld-in-sample is ignored" in caplog.text


def test_conditioning_on_the_causal_snp_leaves_nothing(cohort, folders, genes):
    table = cohort.scan(
        folders, regions=genes, condition=cohort.variants["id"][cohort.causal]
    ).table
    assert table["p_omnibus"].min() > 1e-3


def test_estimates_on_disk_give_the_same(cohort, folders, genes, combined, monkeypatch):
    monkeypatch.setattr(store, "_IN_MEMORY", 1000)
    found = cohort.scan(folders, regions=genes)
    pd.testing.assert_frame_equal(found.table, combined.table, check_exact=True)
    pd.testing.assert_frame_equal(found.lead_effects, combined.lead_effects, check_exact=True)
    cells, values = store.EstimateStore(2, 100), np.float32([[1, 2, 3, 4]])
    cells.add(1, np.array([70]), values)
    sent = pickle.loads(pickle.dumps(cells))
    assert sent.at(np.array([1]), np.array([70, 99]))[:, :, 0].T.tolist() == [[1, 2, 3, 4], [0] * 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cohort trait file\nNA t0 {a}/t0.tsv", "line 2, names no cohort"),
        ("cohort trait file\nx t0 {a}", "is a whole cohort"),
        ("cohort trait file\nx t0 {a}/t0.tsv\nX. t1 {a}/t1.tsv", "spell it alike"),
        ("cohort file\njoint {a}\nx {b}", "cannot be named joint"),
        ("cohort trait file\nx t0 {a}/t0.tsv\ny t0 {a}/t0.tsv", "x and y share samples"),
        ("cohort trait file correlation\nx t0 {a}/t0.tsv p\nx t1 {a}/t1.tsv q", "Keep one"),
    ],
)
def test_faulty_manifests(cohort, folders, text, message, tmp_path):
    (tmp_path / "m.txt").write_text(text.format(a=folders[0], b=folders[1]))
    with pytest.raises(InputError, match=message):
        cohort.scan(tmp_path / "m.txt")


def test_faulty_folders(cohort, folders, tmp_path):
    with pytest.raises(InputError, match="neither a folder nor a manifest"):
        cohort.scan([folders[0], folders[1] / "t0.tsv"])
    path = shutil.copytree(folders[1], tmp_path / "part") / "description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"shard": "1/2"}))
    with pytest.raises(InputError, match="only shard 1/2"):
        cohort.scan([folders[0], path.parent])
