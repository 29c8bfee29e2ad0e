"""``--variants`` gives each tested variant one row, with the p-values that it has alone."""

import gzip
from decimal import Decimal

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.sparse import csr_array

import gwas_brrr
from gwas_brrr import InputError
from gwas_brrr.running.fingerprint import IGNORE_VARIANCE
from gwas_brrr.running.journal import Journal
from gwas_brrr.stats.by_variant.log_tails import BetaSimes, far_log_ratio_tail, log_cauchy
from gwas_brrr.stats.guard.families import family_rotation
from gwas_brrr.stats.tails import cauchy
from tests.support import ugly
from tests.support.data import InMemory, factor_traits, linked_counts, read_tsv, write_plink
from tests.support.sibships import sibling_counts, write_sibships
from tests.support.summaries import t_statistics
from tests.support.tables import assert_same_p

QUICK = {"permutations": 0, "chains": 1, "iterations": 20, "threads": 1}
HEADER = [
    "chromosome",
    "base_pair_location",
    "effect_allele",
    "other_allele",
    "effect_allele_frequency",
    "rsid",
    "n",
    "p_value",
    "p_one_snp",
    "p_lm",
    "p_cca",
    "top_trait",
]
TESTS = ("p_one_snp", "p_lm", "p_cca")


def variants(*arguments, **options):
    return gwas_brrr.scan_signals(*arguments, variants=True, **QUICK | options).variants


def genes(*spans):
    rows = [(f"g{number}", *span) for number, span in enumerate(spans)]
    return pd.DataFrame(rows, columns=["region", "chrom", "start", "end"])


def assert_as_alone(rows, *arguments, **options):
    """Compare with the regions' own tests, in windows of one base. Both guard only below 0.05."""
    table = gwas_brrr.scan(*arguments, tile_kb=0.001, **QUICK | options).sort_values("start")
    table = table[table["status"] == "ok"]
    assert rows["rsid"].tolist() == table["top_snp"].tolist()
    for test in TESTS:
        assert_same_p(rows[test].clip(upper=0.05), table[test].clip(upper=0.05))
    is_small = (rows["p_lm"] < 0.01).to_numpy()
    assert rows["top_trait"][is_small].tolist() == table["top_trait"][is_small].tolist()


def test_rows_are_the_regressions_of_statsmodels():
    rng = np.random.default_rng(1)
    counts, covar = linked_counts(rng, 600, 12), rng.standard_normal((600, 2))
    traits = factor_traits(rng, 600, 4, signal=0.3 * counts[:, 3]) + covar[:, :1]
    counts[:30, 5] = np.nan
    rows = variants(InMemory(counts), traits, covar=covar, transform="none")
    assert list(rows) == [*HEADER, "neg_log_10_p_value"]
    assert rows["n"].tolist() == np.isfinite(counts).sum(axis=0).tolist()
    means = np.nanmean(counts, axis=0)
    np.testing.assert_allclose(rows["effect_allele_frequency"], means / 2, rtol=1e-5)
    base, expected = sm.add_constant(covar), []
    for x in np.where(np.isnan(counts), means, counts).T:
        each = np.array([sm.OLS(y, np.column_stack([base, x])).fit().pvalues[-1] for y in traits.T])
        joint = sm.OLS(x, np.hstack([base, traits])).fit().compare_f_test(sm.OLS(x, base).fit())
        expected.append((min(np.sort(each) * 4 / np.arange(1, 5)), joint[1], each.argmin()))
    lm, cca, top = np.transpose(expected)
    assert_same_p(rows["p_lm"], lm)
    assert_same_p(rows["p_cca"], cca)
    assert (
        pd.factorize(rows["top_trait"], sort=True)[0].tolist()
        == pd.factorize(top, True)[0].tolist()
    )
    joined = [cauchy(zip((2, 1, 1), p, strict=True)) for p in rows[list(TESTS)].to_numpy()]
    assert_same_p(rows["p_value"], joined)
    assert_same_p(10 ** -rows["neg_log_10_p_value"], joined)


def test_one_trait_has_its_t_test():
    rng = np.random.default_rng(2)
    counts, trait = linked_counts(rng, 500, 10), rng.standard_normal(500)
    rows = variants(InMemory(counts), trait[:, None], transform="none")
    assert_same_p(
        rows["p_value"], [sm.OLS(trait, sm.add_constant(x)).fit().pvalues[1] for x in counts.T]
    )


def test_more_traits_than_samples_have_no_cca(tmp_path):
    rng = np.random.default_rng(2)
    data = InMemory(linked_counts(rng, 40, 10)), factor_traits(rng, 40, 60)
    gwas_brrr.scan(*data, variants=tmp_path / "v.tsv.gz", **QUICK)
    rows = read_tsv(tmp_path / "v.tsv.gz", keep_default_na=False)
    assert set(rows["p_cca"]) == {"NA"}
    assert_same_p(
        rows["p_value"], [cauchy([(2, a), (1, b)]) for a, b in rows[list(TESTS[:2])].to_numpy()]
    )


@pytest.mark.parametrize("is_related", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_variants_get_the_corrections_of_regions(tmp_path, monkeypatch, is_related):
    rng = np.random.default_rng(3)
    counts = np.hstack([sibling_counts(rng, 100, 30), rng.random((400, 120)) < 0.015])
    normal = ugly.correlated(rng, 400, 13) + is_related * rng.standard_normal((100, 13)).repeat(
        4, 0
    )
    traits = np.hstack([ugly.with_sums_and_ratios(normal[:, 3:]), ugly.mostly_zeros(normal[:, :3])])
    traits[rng.random(traits.shape) < 0.03] = np.nan
    data, options = (InMemory(counts), traits), {"maf": 0, "condition": "rs7"}
    if is_related:
        options["kinship"] = write_sibships(tmp_path / "kin.txt", 100)
    regions = genes((1, 1, 60), (1, 20, 30), (1, 50, 150))
    rows = variants(*data, regions, **options)
    assert "rs7" not in set(rows["rsid"])
    assert_as_alone(rows, *data, **options)
    monkeypatch.setattr("gwas_brrr.stats.by_variant.tests._GUARDED_BELOW", -np.inf)
    unguarded = variants(*data, regions, **options)
    assert all((rows[test] > 2 * unguarded[test]).any() for test in TESTS)


@pytest.mark.parametrize("is_in_sample", [False, True])
def test_summary_files_give_rows_too(is_in_sample):
    rng = np.random.default_rng(4)
    counts = linked_counts(rng, 500, 40)
    traits = factor_traits(rng, 500, 5, signal=0.5 * counts[:, 9])
    panel, names = InMemory(counts), list("abcde")
    z = pd.DataFrame(t_statistics(counts, traits), panel.variants["id"], names)
    z = z.assign(effect_allele="A", other_allele="G", n=[400] + [500] * 39)
    correlation = pd.DataFrame(np.corrcoef(traits.T), names, names)
    options = {"sumstats": z, "trait_correlation": correlation, "ld_in_sample": is_in_sample}
    rows = variants(panel, **options)
    assert_as_alone(rows, panel, **options)
    assert rows["p_value"].idxmin() == 9
    assert rows["n"].tolist() == z["n"].tolist()
    np.testing.assert_allclose(rows["effect_allele_frequency"], counts.mean(axis=0) / 2, rtol=1e-5)
    if not is_in_sample:
        from_matrix = variants(np.corrcoef(counts.T), **options)
        assert from_matrix[["rsid", "top_trait"]].equals(rows[["rsid", "top_trait"]])
        assert from_matrix["effect_allele_frequency"].isna().all()


def beta_tail(x, a, b):
    return mpmath.betainc(b, a, 0, 1 - mpmath.mpf(x), regularized=True)


def test_p_values_below_the_smallest_float_are_printed_in_full(tmp_path, caplog):
    rng = np.random.default_rng(5)
    counts, traits = linked_counts(rng, 3000, 5), rng.standard_normal((3000, 2))
    traits[:, 1] += 5 * counts[:, 2]
    options, path = {"transform": "none", **QUICK}, tmp_path / "v.tsv.gz"
    with caplog.at_level("INFO"):
        gwas_brrr.scan(InMemory(counts), traits, variants=path, **options)
    assert "pandas and R read it as 0" in caplog.text
    printed = read_tsv(path, dtype=str).iloc[2]
    heights = {name: -float(Decimal(printed[name]).log10()) for name in ("p_value", *TESTS)}
    r2 = np.corrcoef(counts[:, 2], traits[:, 1])[0, 1] ** 2
    whole = sm.OLS(counts[:, 2], sm.add_constant(traits)).fit().rsquared
    assert heights["p_lm"] == pytest.approx(-mpmath.log10(2 * beta_tail(r2, 0.5, 1499)), abs=0.02)
    assert heights["p_cca"] == pytest.approx(-mpmath.log10(beta_tail(whole, 1, 1498.5)), abs=0.02)
    assert min(heights.values()) > 1000
    assert 0 <= max(heights[name] for name in TESTS) - heights["p_value"] < np.log10(4.01)
    assert read_tsv(path)["p_value"].iloc[2] == 0
    rows = variants(InMemory(counts), traits, **options)
    assert rows["neg_log_10_p_value"].iloc[2] == pytest.approx(heights["p_value"], abs=1e-6)


@pytest.mark.parametrize(
    ("dof", "rank", "r2"), [(20_000, 30, 0.3), (10**8, 4, 2e-5), (900, 1, 0.9)]
)
def test_the_far_tail_of_one_snp_is_the_betas_for_equal_weights(dof, rank, r2):
    exact = float(mpmath.log(beta_tail(r2, rank / 2, (dof - rank) / 2))) if dof < 10**8 else None
    chi_square = mpmath.gammainc(rank / 2, -dof * np.log1p(-r2) / 2, regularized=True)
    ours = far_log_ratio_tail(np.full(rank, 0.7), dof, 0.7 * dof * r2)
    assert ours == pytest.approx(exact or float(mpmath.log(chi_square)), abs=0.03)


def test_simes_and_cauchy_in_logs_follow_mpmath():
    rng = np.random.default_rng(6)
    scores = rng.beta(0.5, 500, (40, 6))
    scores[:10] += rng.choice([0.01, 0.05, 0.8], (10, 1))
    scores[10] = 0
    tails = [sorted(beta_tail(x, 0.5, 500) for x in row) for row in scores]
    simes = [float(mpmath.log(min(p * 6 / k for k, p in enumerate(row, 1)))) for row in tails]
    np.testing.assert_allclose(BetaSimes(0.5, 500, 6)(scores)[0], simes, rtol=1e-7, atol=1e-4)
    logs = np.array([[-5000, -5001, -1], [-40, -2, -41]], dtype=float).T
    harmonic = [
        mpmath.log(4 / (2 * mpmath.exp(-a) + mpmath.exp(-b) + mpmath.exp(-c))) for a, b, c in logs.T
    ]
    np.testing.assert_allclose(
        log_cauchy([2, 1, 1], logs), np.array(harmonic, float), atol=1e-3, rtol=0
    )


@pytest.fixture(scope="module")
def jumbled(tmp_path_factory):
    """A file out of order, on three chromosomes, with a variant that --maf drops."""
    rng = np.random.default_rng(7)
    counts, order = linked_counts(rng, 200, 90), rng.permutation(90)
    counts[:, 40] = 0
    chroms, positions = np.repeat(["chr2", "chr10", "chrX"], 30), np.tile(np.arange(30) // 2 + 1, 3)
    positions = 10 * positions + (np.arange(90) % 6 == 1)  # Some pairs share a position.
    prefix = tmp_path_factory.mktemp("jumbled") / "g"
    write_plink(
        prefix, counts[:, order], chroms[order], positions[order], [f"rs{j}" for j in order]
    )
    traits = factor_traits(rng, 200, 3)
    return prefix, traits, variants(prefix, traits).set_index("rsid", drop=False)


def assert_rows_of(rows, whole, ids):
    expected = whole[whole.index.isin(ids)]
    assert rows["rsid"].tolist() == expected["rsid"].tolist()
    assert_same_p(rows["p_value"], expected["p_value"])


def test_without_regions_the_genome_is_covered_in_its_order(jumbled):
    whole = jumbled[2]
    assert set(whole.index) == {f"rs{j}" for j in range(90)} - {"rs40"}
    assert whole["chromosome"].tolist() == ["chr2"] * 30 + ["chr10"] * 29 + ["chrX"] * 30
    assert whole.groupby("chromosome")["base_pair_location"].is_monotonic_increasing.all()


@pytest.mark.parametrize("largest", [50_000, 12])
def test_nested_overlapping_and_oversized_genes_give_each_variant_once(
    jumbled, monkeypatch, largest
):
    prefix, traits, whole = jumbled
    monkeypatch.setattr("gwas_brrr.limits.REGION_SNPS", largest)
    spans = [("chr2", 10, 100), ("chr2", 30, 40), ("chr2", 90, 120), ("chr10", 50, 70)]
    spans += [("chr10", 50, 150), ("chrX", 500, 600), ("chr7", 1, 100)]
    found = gwas_brrr.scan_signals(prefix, traits, genes(*spans), variants=True, **QUICK)
    chrom, pos = whole["chromosome"], whole["base_pair_location"]
    inside = np.any([(chrom == c) & pos.between(a, b) for c, a, b in spans], axis=0)
    assert_rows_of(found.variants, whole, whole.index[inside])
    assert len(found.table) == 7
    assert (found.table["status"] == "too_many_variants").sum() == (2 if largest == 12 else 0)


def test_sets_that_interleave_and_span_chromosomes_in_shards(jumbled, tmp_path):
    prefix, traits, whole = jumbled
    sets = {"a": [0, 9, 28], "b": [2, 9, 11, 70], "c": [5, 6], "d": [35, 40, 50], "e": [3, 33]}
    lines = [f"{name} chr2 1 {','.join(f'rs{j}' for j in ids)}\n" for name, ids in sets.items()]
    (tmp_path / "sets.txt").write_text("".join(lines).replace("d chr2", "d chr10"))
    data, options = (prefix, traits, tmp_path / "sets.txt"), {"regions_format": "set-list"}
    shards = [variants(*data, shard=f"{number}/3", **options) for number in (1, 2, 3)]
    assert_rows_of(pd.concat(shards), whole, [f"rs{j}" for ids in sets.values() for j in ids])


def test_weights_leave_the_rows_alone_and_rare_scans_omit_what_is_pooled():
    rng = np.random.default_rng(8)
    counts = np.column_stack([rng.permutation(1500) < n for n in (1, 4, 10, 11, 25, 600)])
    data = InMemory(counts), factor_traits(rng, 1500, 3), genes((1, 1, 6))
    whole = variants(*data, maf=0).set_index("rsid", drop=False)
    assert_rows_of(variants(*data, maf=0, weights=(1, 25)), whole, whole.index)
    assert_rows_of(variants(*data, rare=True), whole, ["rs3", "rs4"])
    assert_rows_of(variants(*data, rare=True, pool_mac=0), whole, ["rs1", "rs2", "rs3", "rs4"])


def test_a_negative_control_says_so_and_odd_names_keep_to_their_cells(tmp_path):
    rng = np.random.default_rng(9)
    genotypes = InMemory(linked_counts(rng, 200, 30))
    genotypes.variants.loc[:2, "id"] = ["=cmd", ".", "NA"]
    names = ['say "a"', "=b, c", "d\ne"]
    traits = pd.DataFrame(rng.standard_normal((200, 3)), genotypes.samples["iid"], names)
    gwas_brrr.scan(genotypes, traits, shuffle=True, variants=tmp_path / "v.tsv.gz", **QUICK)
    lines = [
        line.split("\t")
        for line in gzip.decompress((tmp_path / "v.tsv.gz").read_bytes()).decode().splitlines()
    ]
    assert lines[0] == [*HEADER, "control"]
    assert [(len(cells), cells[-1]) for cells in lines[1:]] == [(13, "shuffled")] * 30
    assert lines[1][5] == "'=cmd"
    rows = variants(genotypes, traits)
    assert rows["rsid"][:3].tolist() == ["=cmd", "1:2:G:A", "NA"]
    assert set(rows["top_trait"]) == {'say "a"', "=b, c", "d e"}


def test_the_keyword_never_does_nothing(jumbled, tmp_path):
    prefix, traits, _ = jumbled
    (tmp_path / "folder.gz").mkdir()
    for value, message in (
        (True, "Only scan_signals"),
        (["rs1"], "takes the path"),
        (tmp_path / "v.tsv", r"with \.gz"),
        (tmp_path / "folder.gz", "is a folder"),
        (f"{prefix}.bed/v.tsv.gz", "cannot be written"),
    ):
        with pytest.raises(InputError, match=message):
            gwas_brrr.scan(prefix, traits, variants=value)
    *released, _ = found = gwas_brrr.scan_signals(
        prefix, traits, variants=tmp_path / "v.gz", **QUICK
    )
    assert (len(released), found.variants) == (4, None)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["folder.gz", "v.gz"]


@pytest.mark.parametrize("kind", ["variants", "genes", "rare genes"])
def test_siblings_who_share_an_allele_and_an_outlying_trait_are_one_coincidence(
    tmp_path, monkeypatch, kind
):
    """One of 150 sibships has the allele, and one the trait, so they coincide with chance 1/150."""
    rng = np.random.default_rng(10)
    counts, traits = np.zeros((600, 1)), rng.standard_normal((600, 5))
    counts[40:44], traits[40:44, 0] = 1, 9
    options = {"kinship": write_sibships(tmp_path / "kin.txt", 150), "transform": "none", "maf": 0}
    options |= {"tile_kb": 1, "rare": kind == "rare genes", **QUICK}

    def smallest():
        found = gwas_brrr.scan_signals(InMemory(counts), traits, variants=True, **options)
        table = found.variants if kind == "variants" else found.table
        return table.filter(regex="^p_").min(axis=None)

    assert smallest() > 1e-3
    monkeypatch.setattr("gwas_brrr.stats.guard.shrinkage.FAMILIES_BELOW", 0)
    assert smallest() < 1e-5


def test_resuming_an_earlier_releases_scan_with_kinship_warns(tmp_path, caplog):
    earlier = {"--kinship": "auto"}
    Journal(tmp_path / "j", False).begin(earlier)
    for _ in range(2):  # The second time, the header is today's.
        Journal(tmp_path / "j", True).begin(earlier | {IGNORE_VARIANCE: "False"})
        assert caplog.text.count("one outlying family") == 1


def test_the_family_rotation_is_orthogonal_and_gathers_each_sibship():
    families = np.array([0, 1, 0, 2, 0, 1, 3, 0])
    kinship = np.where(families[:, None] == families, 0.5, 0) + 0.5 * np.eye(8)
    kinship[3, 6] = kinship[6, 3] = 0.25  # half siblings
    rotation = family_rotation(csr_array(kinship)).toarray()
    np.testing.assert_allclose(rotation @ rotation, np.eye(8), atol=1e-6)
    np.testing.assert_allclose(rotation @ (families == 0), [2, 0, 0, 0, 0, 0, 0, 0], atol=1e-6)
    np.testing.assert_array_equal(rotation[[3, 6]], np.eye(8)[[3, 6]])
