"""The level and the power of replications."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from tests.support import stand_ins, ugly
from tests.support.cohorts import cohort_tables, write_folder
from tests.support.data import InMemory
from tests.support.exomes import rare_counts
from tests.support.nulls import assert_level
from tests.support.replications import SCAN, claimed, replicated, trait_table
from tests.support.sibships import sibling_counts, write_sibships
from tests.support.summaries import named, t_statistics, z_frame

pytestmark = [pytest.mark.statistical, pytest.mark.slow]

N_TRAITS = 100
N_SAMPLES = 600


def null_replication(rng, design, n_signals):
    """Replicate false signals, each a lead with one proxy, two to a chromosome and in LD."""
    correlation = stand_ins.nmr_like_correlation(rng, N_TRAITS)
    root, is_lacking = np.linalg.cholesky(correlation), "lacking" in design
    frequencies = np.exp(rng.uniform(np.log(0.015), np.log(0.5), (n_signals // 2, 1, 1, 1)))
    uniform = rng.random((n_signals // 2, 4, 2, N_SAMPLES), np.float32)
    for snp, (parent, share) in {1: (0, 0.95), 2: (0, 0.5), 3: (2, 0.95)}.items():
        is_copied = rng.random(uniform[:, 0].shape) < share
        uniform[:, snp] = np.where(is_copied, uniform[:, parent], uniform[:, snp])
    counts = (uniform < frequencies).sum(axis=2).reshape(-1, N_SAMPLES).T
    genotypes = InMemory(counts)
    variants = genotypes.variants
    variants["chrom"] = [f"c{n // 4}" for n in variants.index]
    z = rng.normal(size=(n_signals, N_TRAITS)) @ root.T * rng.uniform(1, 3, (n_signals, 1))
    z[::3, 0] += 7
    proxies = variants.rename(columns={"id": "snp"}).assign(signal=variants.index // 2 + 1)
    discovery = claimed(variants[::2], z)._replace(credible=proxies.assign(r_lead=0.95))
    options = {"exclude": variants["id"][rng.random(len(variants)) < is_lacking / 3].tolist()}
    shared = np.arange(N_TRAITS * 2 // 3 if is_lacking else N_TRAITS)
    if "summary" in design:
        t = t_statistics(counts, rng.normal(size=(N_SAMPLES, N_TRAITS)) @ root.T)[:, shared]
        t[rng.random(t.shape) < is_lacking / 10] = np.nan
        files = z_frame(t, variants).assign(n=N_SAMPLES)
        options |= {
            "sumstats": files,
            "trait_correlation": named(correlation),
            "ld_in_sample": not is_lacking,
        }
        if is_lacking and len(variants) > 20 * len(shared):  # Enough SNPs to estimate it.
            del options["trait_correlation"]
        return replicated(genotypes, None, discovery, **options).replication
    covar = rng.normal(size=(N_SAMPLES, 2))
    traits = np.exp(rng.normal(size=(N_SAMPLES, N_TRAITS)) @ root.T + 0.3 * covar[:, :1])
    traits[:, 0] = ugly.mostly_zeros(rng.normal(size=N_SAMPLES))
    traits[np.repeat(rng.random((N_SAMPLES, 4)) < 0.1, N_TRAITS // 4, axis=1)] = np.nan
    return replicated(genotypes, traits[:, shared], discovery, covar=covar, **options).replication


def assert_both_levels(tables, levels, design, n_finite):
    for name in ("p_replication", "p_marginal"):
        p_values = [table[name] for table in tables]
        assert_level(p_values, levels, f"{name}, {design}", n_finite=n_finite)


@pytest.mark.parametrize("source", ["individuals", "summary"])
def test_false_signals_replicate_at_the_stated_level(source, full):
    """A cohort that is lacking has two thirds of the discovery's traits and variants."""
    rng, lacking = np.random.default_rng(1), f"{source}, lacking"
    n_replicates, n_signals, levels = (12, 1000, (0.05, 0.01, 1e-3)) if full else (1, 160, (0.3,))
    for design in (source, lacking) if full else (lacking,):
        tables = [null_replication(rng, design, n_signals) for _ in range(n_replicates)]
        assert_both_levels(tables, levels, design, 0.75 * n_signals)


def false_signals(rng, variants, root):
    z = rng.normal(size=(len(variants), len(root))) @ root.T * rng.uniform(1, 3, (len(variants), 1))
    z[::3, 0] += 7
    return claimed(variants, z)


def in_fours(counts, size=1):
    """Put four signals, each of ``size`` variants, on each chromosome."""
    genotypes = InMemory(counts)
    genotypes.variants["chrom"] = [f"c{n // (4 * size)}" for n in genotypes.variants.index]
    return genotypes


def family_traits(rng, root):
    """Skewed traits with missing cells, in sibships of four that share a home."""
    shared = np.repeat(rng.normal(size=(N_SAMPLES // 4, len(root))), 4, axis=0)
    traits = np.exp((0.7 * shared + 0.7 * rng.normal(size=shared.shape)) @ root.T)
    traits[:, 0] = ugly.mostly_zeros(np.log(traits[:, 0]))
    traits[rng.random(traits.shape) < 0.03] = np.nan
    return traits


def among_siblings(rng, root, n_signals, folder):
    genotypes = in_fours(sibling_counts(rng, N_SAMPLES // 4, n_signals))
    discovery = false_signals(rng, genotypes.variants, root)
    kinship = write_sibships(folder / "kin.txt", N_SAMPLES // 4)
    return replicated(genotypes, family_traits(rng, root), discovery, kinship=kinship)


def by_burdens(rng, root, n_signals, folder, is_related=False):
    """Genes of ten variants. Siblings have each of a parent's alleles with chance one half."""
    size, options = 10, {"rare": True}
    counts = rare_counts(rng, N_SAMPLES, size * n_signals)
    if is_related:
        parents = np.repeat(rare_counts(rng, N_SAMPLES // 4, size * n_signals), 4, axis=0)
        counts = parents * (rng.random(parents.shape, "f4") < 0.5)
        options["kinship"] = write_sibships(folder / "kin.txt", N_SAMPLES // 4)
    genotypes = in_fours(counts, size)
    leads = genotypes.variants[::size].assign(effect_allele="minor", other_allele="major")
    found = false_signals(rng, leads, root)
    burdens = found.lead_effects.assign(region=found.lead_effects["snp"], mask="all", max_maf=0.01)
    genes = found.table.assign(end=found.table["start"] + size - 1)
    discovery = found._replace(table=genes, burden_effects=burdens)
    return replicated(genotypes, family_traits(rng, root), discovery, **options)


def from_folders(rng, root, n_signals, folder):
    """Three cohorts in their own units; two lack a third of the traits and variants."""
    frequencies = rng.uniform(0.05, 0.5, n_signals)
    panel, folders = in_fours(rng.binomial(2, frequencies, (300, n_signals))), []
    for number, size in enumerate((900, 600, 500)):
        counts = rng.binomial(2, frequencies, (size, n_signals)).astype(float)
        kept = np.flatnonzero(rng.permutation(len(root)) >= bool(number) * len(root) // 3)
        traits = (rng.normal(size=(size, len(root))) @ root.T)[:, kept] * 10**number
        rows = np.flatnonzero(rng.random(n_signals) >= bool(number) / 3)
        tables = cohort_tables(counts, traits, panel.variants, [f"t{k}" for k in kept], rows)
        folders.append(write_folder(folder / f"{number}.sumstats", tables, traits))
    return replicated(panel, None, false_signals(rng, panel.variants, root), sumstats=folders)


OTHER_COHORTS = {
    "kinship": among_siblings,
    "burdens": by_burdens,
    "burdens with kinship": partial(by_burdens, is_related=True),
    "folders": from_folders,
}


def pytest_generate_tests(metafunc):
    if "design" in metafunc.fixturenames:
        is_full = metafunc.config.getoption("--full")
        metafunc.parametrize(
            "design", OTHER_COHORTS if is_full else ["burdens with kinship", "folders"]
        )


def test_the_level_with_kinship_burdens_and_several_cohorts(design, full, tmp_path_factory):
    """There are 12 traits."""
    rng, tables = np.random.default_rng(3), []
    n_replicates, n_signals, levels = (4, 500, (0.05, 0.01)) if full else (1, 160, (0.3,))
    for _ in range(n_replicates):
        root = np.linalg.cholesky(np.corrcoef(ugly.correlated(rng, 500, 12).T))
        found = OTHER_COHORTS[design](rng, root, n_signals, tmp_path_factory.mktemp("cohort"))
        tables.append(found.replication)
    assert_both_levels(tables, levels, design, 0.75 * n_signals)


def halves(shared):
    """Return the yeast cross, or a simulated one of 20 traits with 30 loci, and two halves."""
    if shared:
        genotypes = gwas_brrr.read_plink(shared / "data/yeast/geno")
        traits = pd.read_csv(shared / "data/yeast/pheno.tsv", sep="\t", index_col="IID")
        traits = traits.drop(columns="FID").reindex(genotypes.samples["iid"]).rename_axis("IID")
    else:
        rng = np.random.default_rng(2)
        counts = 2.0 * rng.integers(2, size=(1200, 30))
        genotypes = stand_ins.spaced(counts, 25_000)
        values = counts @ rng.normal(0, 0.09, (30, 20)) + ugly.correlated(rng, 1200, 20)
        traits = trait_table(genotypes, values)
    return genotypes, traits.iloc[::2], traits.iloc[1::2]


def test_the_direction_replicates_more_than_the_omnibus_and_never_the_opposite(shared_if_full):
    """Signals are those of one half, and count as true. The other is also cut to 500 and 150.

    The simulated loci are not in LD, so conditioning hardly matters there.
    """
    genotypes, first, second = halves(shared_if_full)
    scan = SCAN | {"tile_kb": 25}
    discovery = gwas_brrr.scan_signals(genotypes, first, **scan)
    counts = []
    for size in (len(second), 500, 150) if shared_if_full else (150,):
        table, opposite = (
            gwas_brrr.scan(genotypes, sign * second[:size], replicate=discovery, threads=1)
            for sign in (1, -1)
        )
        limit = 0.05 / table["p_replication"].count()
        genes = gwas_brrr.scan(genotypes, second[:size], **scan).set_index("region")
        p_values = {
            "directional": table["p_replication"],
            "any direction": table["p_any_direction"],
            "unconditioned": table["p_marginal"],
            "region's omnibus": genes["p_omnibus"][table["lead_region"]],
            "reversed traits": opposite["p_replication"],
        }
        counts.append({name: int(np.sum(p < limit)) for name, p in p_values.items()})
        print(f"\n{len(table)} signals in {size} samples: {counts[-1]}")
        assert (table["effect_ratio"][table["p_replication"] < limit] > 0).all()
    total = pd.DataFrame(counts).sum()
    assert total["directional"] > total["any direction"]
    assert total["unconditioned"] > total["region's omnibus"]
    assert total["reversed traits"] == 0
