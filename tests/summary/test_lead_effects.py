"""Effects from summary files beside other SNPs, and their units, against least squares."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import gwas_brrr
from gwas_brrr.stats.effects import SnpEffects
from gwas_brrr.stats.marginal.to_joint import joint_from_marginal
from tests.support.cohorts import cohort_tables, write_folder
from tests.support.data import linked_counts
from tests.support.logs import warnings_in
from tests.support.replications import replicated
from tests.support.stand_ins import spaced
from tests.support.summaries import named, t_statistics

N, HALVES = 6000, {"a": np.s_[:3000], "b": np.s_[3000:]}


def linked_pair(rng, n_samples):
    draws = rng.random((2, 2, n_samples)) < 0.3
    draws[1] = np.where(rng.random((2, n_samples)) < 0.6, draws[0], draws[1])
    return draws.sum(axis=1).T.astype(float)


@pytest.fixture(scope="module")
def study():
    """rs0 moves t0 and rs1 moves t1, at an r of 0.6. The traits have unit variance."""
    rng = np.random.default_rng(1)
    counts = np.hstack([linked_pair(rng, N), linked_counts(rng, N, 40, 0)])
    traits = counts[:, :2] * [0.6, 0.3] + rng.normal(size=(N, 2))
    return spaced(counts, 20_000), counts, traits / traits.std(axis=0)


def scan(study, sumstats, **options):
    given = {"trait_correlation": named(np.corrcoef(study[2].T)), "tile_kb": 10, "threads": 1}
    return gwas_brrr.scan_signals(study[0], sumstats=sumstats, **given, **options)


def tables_of(study, samples=np.s_[:], rows=np.s_[:]):
    genotypes, counts, traits = study
    return cohort_tables(counts[samples], traits[samples], genotypes.variants, rows=rows)


def pooled(study):
    """The second SNP's effects on both traits, given the first."""
    return [sm.OLS(y, sm.add_constant(study[1][:, :2])).fit().params[2] for y in study[2].T]


@pytest.mark.parametrize("is_meta", [False, True])
def test_effects_are_given_the_conditions(study, is_meta):
    cohorts = {name: tables_of(study, half) for name, half in HALVES.items()}
    found = scan(study, cohorts if is_meta else tables_of(study), condition="rs0")
    assert found.signals[["lead_snp", "top_traits"]].to_numpy().tolist() == [["rs1", "t1"]]
    for column in ("beta", "beta_joint"):
        np.testing.assert_allclose(found.lead_effects[column], pooled(study), atol=0.003)
    assert not is_meta or found.lead_effects["p_heterogeneity"].min() > 0.001


def test_a_snp_acts_also_in_the_cohort_that_lacks_it(study):
    cohorts = {"a": tables_of(study, HALVES["a"]), "b": tables_of(study, HALVES["b"], np.s_[1:])}
    effects = scan(study, cohorts).lead_effects.query("snp == 'rs1'")
    assert (abs(effects["beta_joint"] - pooled(study)) < 2 * effects["se_joint"]).all()


@pytest.mark.parametrize("first", [np.s_[:], np.s_[:500], np.s_[500:]])
def test_joint_z_scores_are_standard_normal_whoever_has_each_snp(first):
    """The tested SNP is null, and has the last 1,500 of 2,000 samples or all of them."""
    rng, z = np.random.default_rng(2), []
    for _ in range(400):
        x = linked_pair(rng, 2000)
        y, masks = (0.6 * x[:, 1] + rng.normal(size=2000))[:, None], np.zeros((2, 2000), bool)
        masks[0, 500 if first == np.s_[:500] else 0 :] = masks[1, first] = True
        t = np.vstack([t_statistics(x[m, j : j + 1], y[m]) for j, m in enumerate(masks)])
        shared, n = masks.astype(int) @ masks.T, masks.sum(axis=1, keepdims=True)
        alone = SnpEffects(t / n**0.5, n**-0.5, t, n)
        joint = joint_from_marginal(alone, np.corrcoef(x.T), 0.0, shared[None])
        z.append(joint.betas[0] / joint.errors[0])
    assert abs(np.mean(z)) < 0.2
    assert 0.8 < np.std(z) < 1.1


def test_a_trait_that_lacks_a_variant_has_no_effect_beside_it_and_is_not_its_top_trait(study):
    genotypes, counts, traits = study
    noise = np.random.default_rng(3).normal(size=N)
    traits = np.column_stack([traits, traits.sum(axis=1) + 0.3 * noise])
    tables = cohort_tables(counts, traits, genotypes.variants)
    lacking = scan((genotypes, counts, traits), tables | {"t2": tables["t2"][1:]}, variants=True)
    assert lacking.variants["top_trait"][0] == "t0"
    effects = lacking.lead_effects.query("snp == 'rs1'")
    assert effects["beta_joint"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("is_described", [True, False])
def test_inbred_lines_under_a_mixed_model_keep_their_units(tmp_path, caplog, is_described):
    """A kinship that explains half of the variance lowers the errors by the root of 2."""
    rng, cohorts = np.random.default_rng(4), {}
    counts = 2.0 * (rng.random((N, 40)) < 0.4)
    traits = 7 * (0.2 * counts[:, :1] + rng.normal(size=(N, 2)))
    lines = spaced(counts, 20_000), counts, traits
    for name, half in HALVES.items():
        tables = tables_of(lines, half)
        cohorts[name] = {
            t: r.assign(standard_error=r.standard_error * 0.7) for t, r in tables.items()
        }
        if is_described or name == "a":
            folder, own = tmp_path / name, traits[half]
            cohorts[name] = write_folder(folder, cohorts[name], own, has_kinship=True)
    effects = scan(lines, cohorts, write_sumstats=tmp_path / "all").lead_effects[:2]
    assert "standard deviation" not in warnings_in(caplog)
    right = [table["beta"][0] for table in tables.values()]
    np.testing.assert_allclose(effects["beta_b"], right, rtol=1e-5)
    described = json.loads((tmp_path / "all/description.json").read_text())["traits"]
    for sds in (effects["trait_sd"], [trait["sd"] for trait in described]):
        np.testing.assert_allclose(sds, traits.std(axis=0), rtol=0.03)


@pytest.mark.parametrize("case", ["a custom chip", "no column of N"])
def test_a_lead_with_fewer_samples_than_its_proxy_is_one_signal(case):
    """On the chip both have several times the usual N. The only effect is the first SNP's."""
    rng, n = np.random.default_rng(5), 30_000
    counts = np.hstack([linked_pair(rng, n), linked_counts(rng, n, 30, 0)])
    trait = stats.zscore(0.5 * counts[:, :1] + rng.normal(size=(n, 1)))
    genotypes, usual = spaced(counts, 20_000), 3000 if "chip" in case else n
    parts = zip((18_000, n, usual), (np.s_[:1], np.s_[1:2], np.s_[2:]), strict=True)
    tables = (cohort_tables(counts[:m], trait[:m], genotypes.variants, rows=at) for m, at in parts)
    table, given = pd.concat([one["t0"] for one in tables]), {"tile_kb": 10, "threads": 1}
    if usual == n:
        table, given = table.drop(columns="n"), given | {"sample_size": n}
    effects = gwas_brrr.scan_signals(genotypes, sumstats={"t0": table}, **given).lead_effects
    assert effects["snp"].tolist() == ["rs0"]
    # Some programs' errors leave the SNP's tenth of the variance out, and others' do not.
    assert 18_000 <= effects["n"][0] <= 18_000 / 0.9
    assert effects["beta"][0] == pytest.approx(table["beta"].iloc[0], rel=0.05)


def matrix_scan(study, matrix, **options):
    variants, (_, counts, traits) = study[0].variants.set_index("id"), study
    z = pd.DataFrame(t_statistics(counts, traits), variants.index, ["t0", "t1"]).join(variants)
    given = {"sample_size": N, "ld_in_sample": True, **options}
    return scan((pd.DataFrame(matrix, z.index, z.index), counts, traits), z, **given)


def test_an_ld_matrix_gives_the_joint_effects_of_least_squares(study):
    effects = matrix_scan(study, np.cov(study[1].T)).lead_effects.query("snp == 'rs1'")
    np.testing.assert_allclose(effects["beta_joint"], pooled(study), atol=1e-3)


def test_a_discovery_from_correlations_replicates_at_its_size(study):
    """Its effects are per standard deviation of the SNP. The same samples must give 1."""
    discovery = matrix_scan(study, np.corrcoef(study[1].T))
    found = replicated(study[0], study[2], discovery, transform="none").replication
    np.testing.assert_allclose(found["effect_ratio"], 1, atol=0.03)


def test_a_discovery_from_covariances_is_per_allele_already(study):
    """The alleles are rarer here, and have the same effects."""
    rng, discovery = np.random.default_rng(6), matrix_scan(study, np.cov(study[1].T))
    counts = rng.binomial(2, 0.1, (N, 42)).astype(float)
    slopes = np.linalg.lstsq(sm.add_constant(study[1][:, :2]), study[2], rcond=None)[0][1:]
    genetic = counts[:, :2] @ slopes
    traits = genetic + rng.normal(size=(N, 2)) * np.sqrt(1 - genetic.var(axis=0))
    found = replicated(spaced(counts, 20_000), traits, discovery, transform="none").replication
    assert (abs(found["effect_ratio"] - 1) < 3 * found["effect_ratio_se"]).all()


def test_a_scan_without_signals_has_the_columns_of_one_with_them(study):
    genotypes, counts, traits = study
    tables = cohort_tables(counts, traits, genotypes.variants)
    found = [scan(study, tables, **given).signals for given in ({}, {"exclude": ["rs0", "rs1"]})]
    assert [len(one) for one in found] == [2, 0]
    assert list(found[0]) == list(found[1])
