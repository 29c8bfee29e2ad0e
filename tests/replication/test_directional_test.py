"""The one-sided test and the shrinkage behind it, against statsmodels and theory."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from gwas_brrr.replication.direction import TraitNoise
from tests.support.data import linked_counts
from tests.support.replications import claimed, replicated
from tests.support.stand_ins import nmr_like_correlation, spaced
from tests.support.summaries import as_format, gwas, named, write_gwas
from tests.support.tables import assert_same_p


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1)])
def test_one_trait_has_the_one_sided_p_of_least_squares_given_the_other_lead(signs):
    rng = np.random.default_rng(1)
    counts, covar = linked_counts(rng, 800, 4, 0.9), rng.normal(size=(800, 2))
    trait = counts[:, :2] @ [0.2, 0.25] + covar[:, 0] + rng.normal(size=800)
    genotypes = spaced(counts, 1000)
    discovery = claimed(genotypes.variants[:2], 8 * np.array(signs)[:, None], error=0.03)
    found = replicated(genotypes, trait[:, None], discovery, covar=covar, transform="none")
    spread = np.sqrt(sm.OLS(trait, sm.add_constant(covar)).fit().scale)
    fit = sm.OLS(trait / spread, sm.add_constant(np.c_[counts[:, :2], covar])).fit()
    table, effects = found.replication, found.replication_effects
    assert " ".join(table.columns[:6]) == "signal snp status n p_replication effect_ratio"
    assert_same_p(table["p_replication"], stats.t.sf(fit.tvalues[1:3] * signs, fit.df_resid))
    alone = [sm.OLS(trait, sm.add_constant(np.c_[x, covar])).fit() for x in counts.T[:2]]
    t = np.array([one.tvalues[1] for one in alone])
    assert table.columns[-1] == "p_marginal"
    assert_same_p(table["p_marginal"], stats.t.sf(t * signs, alone[0].df_resid), 0.05)
    np.testing.assert_allclose(effects[["beta", "se"]].T, [fit.params[1:3], fit.bse[1:3]], 1e-4)
    np.testing.assert_allclose(
        table["effect_ratio"], fit.params[1:3] / effects["beta_shrunk"], 1e-4
    )
    shrinkage = effects["beta_shrunk"] / effects["beta_discovery"]
    np.testing.assert_allclose(shrinkage, 1 - 1 / 8**2, atol=0.01)  # James and Stein's
    assert table[["n", "given_signals"]].to_numpy().tolist() == [[800, "2"], [800, "1"]]


def test_strong_effects_give_the_test_of_generalised_least_squares():
    """Nothing is then left to shrink, so the weights are R^-1 b. Summary files give the same."""
    rng = np.random.default_rng(2)
    counts, b = linked_counts(rng, 3000, 2), np.array([3.0, -1.0, 2.0, 1.5])
    traits = rng.normal(size=(3000, 4)) + rng.normal(size=(3000, 1)) + 0.04 * counts[:, :1] * b
    genotypes, correlation = spaced(counts, 1000), np.corrcoef(traits.T)
    discovery = claimed(genotypes.variants[:1], [30 * b])
    total = stats.zscore(traits) @ np.linalg.solve(correlation, b)
    expected = stats.pearsonr(counts[:, 0], total, alternative="greater").pvalue
    own = replicated(genotypes, traits, discovery, transform="none").replication
    assert_same_p(own["p_replication"], [expected], 0.03)
    tables = (gwas(counts, 50 * y, genotypes.variants) for y in traits.T)
    files = {f"t{k}": as_format(table, "fastgwa") for k, table in enumerate(tables)}
    known = named(correlation)
    summary = replicated(genotypes, None, discovery, sumstats=files, trait_correlation=known)
    assert_same_p(summary.replication["p_replication"], [expected], 0.03)
    np.testing.assert_allclose(summary.replication["effect_ratio"], own["effect_ratio"], 0.01)


@pytest.mark.parametrize(("shape", "least"), [("factors", 0.85), ("one trait", 0.9)])
def test_shrinking_keeps_most_of_the_best_possible_z_where_traits_nearly_repeat(shape, least):
    """Weights w expect the z-score w't / sqrt(w'R w), which R^-1 t makes the largest."""
    rng = np.random.default_rng(3)
    r = nmr_like_correlation(rng)
    values, vectors = np.linalg.eigh(r)
    root, inverse = vectors * np.sqrt(values), np.linalg.inv(r)
    noise, shares = TraitNoise(root.T), []
    for _ in range(30):
        factors = root @ (values * rng.normal(size=len(r)))
        true = factors if shape == "factors" else rng.permutation(np.eye(len(r))[0])
        true *= 7 / np.sqrt(true @ inverse @ true)
        z = true + root @ rng.normal(size=len(r))
        both = noise.direction(z).weights, inverse @ z
        shares.append([w @ true / np.sqrt(w @ r @ w) / 7 for w in both])
    shrunk, plain = np.median(shares, axis=0)
    assert plain == pytest.approx(np.sqrt(49 / (49 + len(r))), abs=0.05)
    assert shrunk > least


def test_a_false_second_signal_is_not_replicated_by_the_first():
    """Neither where the first lead has missing calls, nor where it is absent."""
    rng = np.random.default_rng(4)
    counts = linked_counts(rng, 4000, 2, 0.85)
    traits = rng.normal(size=(4000, 2)) + counts[:, :1]
    genotypes = spaced(counts, 1000)
    marginal, joint = (
        sm.OLS(stats.zscore(traits[:, 0]), sm.add_constant(x)).fit().params[1:]
        for x in (counts[:, 1], counts)
    )
    discovery = claimed(genotypes.variants, np.array([[joint[0] / 0.02] * 2, [6, 6]]), 0.02)
    discovery.lead_effects.loc[1, "beta"] = marginal[0] + 0.12
    alone = replicated(genotypes, traits, claimed(genotypes.variants[1:], [[6, 6]]))
    assert alone.replication["p_replication"][0] < 1e-50
    counts[rng.random(4000) < 0.2, 0] = np.nan
    for options in ({"geno": 0.5}, {"exclude": ["rs0"]}):
        table = replicated(counts, traits, discovery, **options).replication
        assert table["p_replication"][1] > 0.01
        assert table["p_marginal"][1] < 1e-50
    assert table["status"].tolist() == ["untestable_filtered", "ok"]


def test_a_trait_that_the_discovery_lacks_lends_no_effect_to_filled_cells():
    rng = np.random.default_rng(5)
    counts = linked_counts(rng, 4000, 2)
    traits = (
        rng.normal(size=(4000, 1)) + 0.3 * rng.normal(size=(4000, 2)) + counts[:, :1] * [0, 0.5]
    )
    traits[rng.random(4000) < 0.45, 0] = np.nan
    found = replicated(counts, traits, claimed(spaced(counts, 1000).variants[:1], [[7]]))
    assert found.replication["p_replication"][0] > 0.01


def test_joint_effects_are_derived_for_a_discovery_that_has_only_marginal_ones():
    """As from release 0.2.0. The second lead's marginal effect has the first one's sign."""
    rng = np.random.default_rng(6)
    counts = linked_counts(rng, 4000, 2, 0.9)
    trait = stats.zscore(counts @ [0.5, -0.2] + rng.normal(size=4000), ddof=1)
    alone = [sm.OLS(trait, sm.add_constant(x)).fit() for x in counts.T]
    discovery = claimed(spaced(counts, 1000).variants, [[0], [0]])
    effects = discovery.lead_effects.drop(columns=["beta_joint", "se_joint"])
    effects[["beta", "se"]] = [(fit.params[1], fit.bse[1]) for fit in alone]
    found = replicated(counts, trait[:, None], discovery._replace(lead_effects=effects))
    joint = sm.OLS(trait, sm.add_constant(counts)).fit().params[1:]
    assert joint[1] < 0 < effects["beta"].min()
    np.testing.assert_allclose(found.replication_effects["beta_discovery"], joint, atol=0.02)
    assert (found.replication[["p_replication", "p_marginal"]] < 1e-3).all(axis=None)


def test_two_cohorts_in_other_units_replicate_as_their_pooled_samples_do(tmp_path):
    rng = np.random.default_rng(7)
    counts = linked_counts(rng, 3000, 20, 0.2)
    trait = 40 * (rng.normal(size=3000) + 0.15 * counts[:, 0])
    genotypes, rows = spaced(counts, 1000), ["cohort\ttrait\tfile"]
    for name, part, unit in (("a", np.s_[:2000], 1), ("b", np.s_[2000:], 0.1)):
        write_gwas(tmp_path / name, gwas(counts[part], unit * trait[part], genotypes.variants))
        rows.append(f"{name}\tt0\t{tmp_path / name}")
    (tmp_path / "manifest.tsv").write_text("\n".join(rows))
    discovery = claimed(genotypes.variants[:1], [[7]], 0.02)
    files = {"sumstats": tmp_path / "manifest.tsv"}
    combined = replicated(genotypes, None, discovery, **files).replication
    pooled = replicated(genotypes, trait[:, None], discovery, transform="none").replication
    assert_same_p(combined["p_replication"], pooled["p_replication"], 0.05)
    np.testing.assert_allclose(combined["effect_ratio"], pooled["effect_ratio"], 0.05)


def neighbours(rng, n_samples, effects):
    """The second SNP has an r of 0.5 with the first and third. The last is far, and unlinked."""
    draws = rng.random((4, 2, n_samples)) < 0.3
    draws[[0, 2]] = np.where(rng.random((2, 2, n_samples)) < 0.5, draws[1], draws[[0, 2]])
    counts = draws.sum(axis=1).T.astype(float)
    genotypes = spaced(counts, 100_000)
    genotypes.variants.loc[3, "pos"] = 50_000_000
    return genotypes, counts @ effects + rng.normal(size=(n_samples, 2))


def least_squares_discovery(genotypes, traits):
    counts, found = np.asarray(genotypes, dtype=float), claimed(genotypes.variants, np.ones((4, 2)))
    effects, rows = found.lead_effects.assign(n=len(counts)), []
    for snp, y in product(range(4), stats.zscore(traits).T):
        alone, joint = (sm.OLS(y, sm.add_constant(x)).fit() for x in (counts[:, snp], counts))
        rows.append((alone.params[1], alone.bse[1], joint.params[snp + 1], joint.bse[snp + 1]))
    effects[["beta", "se", "beta_joint", "se_joint"]] = rows
    return found._replace(lead_effects=effects)


@pytest.mark.parametrize("loss", ["rs3", "rs0", "rows"])
@pytest.mark.parametrize("is_true", [True, False])
def test_only_the_neighbours_that_are_lost_are_subtracted(loss, is_true, caplog):
    """Neighbours add to the second SNP's marginal effect, or cancel. The truth is simulated."""
    rng, effects = np.random.default_rng(8), np.array([[0.5, 0], [0.25, 0], [-0.5, 0], [0, 0.3]])
    effects[2] *= -1 if loss == "rs3" else 1
    discovery = least_squares_discovery(*neighbours(rng, 20_000, effects))
    effects[1] *= is_true
    genotypes, traits = neighbours(rng, 4000, effects)
    if loss == "rows":
        signals, rest = (one.query("signal > 1") for one in discovery[1:3])
        discovery = discovery._replace(signals=signals, lead_effects=rest)
    options = {"transform": "none", "exclude": None if loss == "rows" else [loss]}
    table = replicated(genotypes, traits, discovery, **options).replication
    row = table.set_index("signal").loc[2]
    assert row["effect_ratio"] == pytest.approx(1.0 * is_true, abs=3 * row["effect_ratio_se"])
    assert row["p_replication"] < 1e-8 if is_true else row["p_replication"] > 0.001
    assert ("no longer place" in caplog.text) == (loss == "rows")
