"""A discovery's signals are found in a cohort that spells them otherwise, or lacks them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import gwas_brrr
from tests.support.data import InMemory, factor_traits, linked_counts
from tests.support.exomes import rare_counts
from tests.support.replications import SCAN, claimed, replicated, trait_table
from tests.support.stand_ins import spaced
from tests.support.tables import assert_same_results

NUMBERS = ["n", "p_replication", "effect_ratio", "p_any_direction", "frequency", "p_marginal"]


@pytest.fixture(scope="module")
def pair():
    """SNPs 5 and 45 are causal, and SNP 6 is 5's near copy, for the other allele."""
    rng = np.random.default_rng(1)
    counts = linked_counts(rng, 2000, 60, 0.3)
    counts[:, 5], counts[:, 45] = rng.binomial(2, 0.25, (2, 2000))
    counts[:, 6] = 2 - counts[:, 5]
    counts[0, 6] = counts[1500:1520, 6] = 1
    traits = factor_traits(rng, 2000, 5) + counts[:, [5, 45]] @ rng.normal(0, 0.45, (2, 5))
    first = spaced(counts[:1000], 1000)
    discovery = gwas_brrr.scan_signals(first, trait_table(first, traits[:1000]), tile_kb=10, **SCAN)
    leads = discovery.signals["lead_snp"].str[2:].astype(int).tolist()
    (number,) = [n for n, lead in enumerate(leads) if lead in (5, 6)]
    plain = replicated(counts[1000:], traits[1000:], discovery)
    return SimpleNamespace(
        discovery=discovery, counts=counts[1000:], traits=traits[1000:], plain=plain,
        number=number, lead=leads[number], first=(counts[:1000], traits[:1000]),
    )  # fmt: skip


def test_true_signals_replicate_at_their_size_and_reversed_ones_do_not(pair, caplog):
    table = replicated(pair.counts, pair.traits, pair.discovery).replication
    assert table["replicated"].tolist() == ["yes", "yes"]
    assert (abs(table["effect_ratio"] - 1) < 4 * table["effect_ratio_se"]).all()
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    opposite = replicated(pair.counts, -pair.traits, pair.discovery).replication
    assert (opposite["p_replication"] > 0.999).all()
    np.testing.assert_allclose(opposite["effect_ratio"], -table["effect_ratio"], 1e-4)


SPELLINGS = {
    "other strand": lambda v: v.assign(effect_allele="T", other_allele="C"),
    "other names": lambda v: v.assign(id=[f"chr1:{pos}" for pos in v["pos"]], chrom="chr1"),
    "other build": lambda v: v.assign(pos=v["pos"] + 12_345),
}


@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_of_variants_and_traits_change_nothing(pair, spelling, is_swapped):
    genotypes = spaced(2 - pair.counts if is_swapped else pair.counts, 1000)
    genotypes.variants = SPELLINGS[spelling](genotypes.variants)
    if is_swapped:
        genotypes.variants[["effect_allele", "other_allele"]] = genotypes.variants[
            ["other_allele", "effect_allele"]
        ].to_numpy()
    traits = trait_table(genotypes, 1000 * pair.traits).assign(more=pair.counts[:, 5])
    found = replicated(genotypes, traits.iloc[:, ::-1].rename(columns=str.upper), pair.discovery)
    assert_same_results(found.replication[NUMBERS], pair.plain.replication[NUMBERS])
    tables = (one.replication_effects.iloc[:, 4:] for one in (found, pair.plain))
    assert_same_results(*tables)


def test_an_absent_lead_has_a_stand_in_with_the_right_sign_or_a_status(pair):
    genotypes = spaced(pair.counts, 1000)
    genotypes.variants.loc[[pair.lead, 45], "effect_allele"] = "C"  # another variant there
    found = replicated(genotypes, pair.traits, pair.discovery)
    row, plain = found.replication.iloc[pair.number], pair.plain.replication.iloc[pair.number]
    assert row[["status", "snp", "effect_allele"]].tolist() == [
        "stand_in",
        f"rs{11 - pair.lead}",
        "G",
    ]
    assert row["effect_ratio"] == pytest.approx(plain["effect_ratio"], abs=0.1)
    assert row["p_replication"] < 1e-10
    lost = found.replication.iloc[1 - pair.number]
    assert lost[["status", "snp"]].tolist() == ["untestable_absent", "rs45"]
    assert np.isnan(lost["p_replication"])
    assert found.replication_effects["beta_discovery"].count() == 10


def test_lacking_traits_are_named_and_none_in_common_is_refused(pair, caplog):
    found = replicated(pair.counts, pair.traits, pair.discovery, pheno_name="t0,t3")
    assert "tested without them: t1, t2, t4." in caplog.text
    assert found.replication["n_traits"].tolist() == [2, 2]
    assert found.replication_effects.dropna()["trait"].tolist() == ["t0", "t3"] * 2
    others = trait_table(spaced(pair.counts, 1), pair.traits, list("abcde"))
    with pytest.raises(gwas_brrr.InputError, match="Traits are matched by name"):
        replicated(pair.counts, others, pair.discovery)


def test_the_discoverys_own_samples_are_warned_of(pair, caplog):
    replicated(*pair.first, pair.discovery)
    assert "seems to be the same cohort" in caplog.text
    assert "--remove" not in caplog.text  # This discovery has no list of samples.


@pytest.mark.parametrize(
    ("n_signals", "frequency", "status", "sign"),
    [
        (1, 0.25, "ok", 1),
        (1, 0.75, "ok", -1),
        (2, 0.25, "ok", 1),
        (2, 0.75, "untestable_strand", 0),
    ],
)
def test_a_palindromic_lead_goes_by_its_frequency(pair, n_signals, frequency, status, sign):
    """If the other lead shows that strands are alike, the two clues can contradict each other."""
    genotypes = spaced(pair.counts, 1000)
    genotypes.variants.loc[5, "other_allele"] = "T"
    leads = genotypes.variants.loc[[5, 45][:n_signals]].assign(
        frequency=[frequency, 0.25][:n_signals]
    )
    trait = pair.counts[:, 5:6] + np.random.default_rng(2).normal(size=(1000, 1))
    row = replicated(genotypes, trait, claimed(leads, [[9]] * n_signals)).replication.iloc[0]
    assert (row["status"], np.nan_to_num(np.sign(row["effect_ratio"]))) == (status, sign)


def test_a_lead_that_repeats_a_stronger_one_here_is_untestable(pair):
    counts = pair.counts.copy()
    counts[:, 45] = counts[:, pair.lead]
    table = replicated(counts, pair.traits, pair.discovery).replication
    assert table["status"].tolist() == ["ok", "untestable_collinear"]


@pytest.mark.parametrize("sd", [0.45, 40])
def test_a_meta_analysis_in_other_units_gives_the_same_ratios(pair, caplog, sd):
    caplog.set_level("INFO")
    effects = pair.discovery.lead_effects.assign(trait_sd=sd)
    effects[["beta", "se", "beta_joint", "se_joint"]] *= sd
    found = replicated(pair.counts, pair.traits, pair.discovery._replace(lead_effects=effects))
    assert_same_results(found.replication[NUMBERS], pair.plain.replication[NUMBERS], 1e-4)
    assert "in its files' units" in caplog.text


def test_a_rare_discovery_is_replicated_by_its_burden_or_its_one_variant():
    rng = np.random.default_rng(3)
    counts = rare_counts(rng, 6000, 120)
    counts[:, 5] = rng.random(6000) < 0.015
    load = 2 * counts[:, 5] + counts[:, 60:].sum(axis=1)
    traits = np.outer(load, [1, 1, 0]) + factor_traits(rng, 6000, 3)
    genes = pd.DataFrame(
        {"region": ["one", "many"], "chrom": 1, "start": [1, 61], "end": [60, 120]}
    )
    first, second = InMemory(counts[:3000]), InMemory(counts[3000:])
    rare = {"rare": True, "weights": "flat", "transform": "none"}
    discovery = gwas_brrr.scan_signals(
        first, trait_table(first, traits[:3000]), genes, **rare, **SCAN
    )
    found = replicated(second, traits[3000:], discovery, **rare)
    table = found.replication.set_index("lead_region").loc[["one", "many"]]
    assert table["snp"].tolist() == ["rs5", "many:burden"]
    assert (table["p_replication"] < 1e-10).all()
    x = sm.add_constant(np.c_[counts[3000:, 60:].sum(axis=1), counts[3000:, 5]])
    expected = [sm.OLS(stats.zscore(y, ddof=1), x).fit().params[1] for y in traits[3000:].T]
    effects = found.replication_effects.query("snp == 'many:burden'")
    np.testing.assert_allclose(effects["beta"], expected, 1e-3)
    for options, status in (({}, "needs_rare"), (rare | {"max_maf": 0.02}, "no_mask")):
        table = replicated(second, traits[3000:], discovery, **options).replication
        assert table.set_index("lead_region")["status"]["many"] == f"untestable_{status}"
