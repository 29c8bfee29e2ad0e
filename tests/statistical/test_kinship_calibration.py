"""Among relatives, tests of regions without any effect hold their level."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage

import gwas_brrr
from tests.support import stand_ins, ugly
from tests.support.data import InMemory, read_tsv
from tests.support.nulls import INDEPENDENT, assert_levels, inflation, window_dispersion, windows
from tests.support.sibships import sibling_counts, write_sibships

pytestmark = pytest.mark.statistical


def centred_mice(shared):
    """The genotypes, their centred counts, and each variant's chromosome."""
    genotypes = stand_ins.mice(shared)
    counts, chrom = np.asarray(genotypes), genotypes.variants["chrom"].astype(int).to_numpy()
    return genotypes, np.nan_to_num(counts - np.nanmean(counts, axis=0)), chrom


def four_chromosomes(shared, genotypes):
    """The fewest windows that four chromosomes have, and the dispersion of the four longest."""
    if not shared:
        return {"n_finite": 400, "dispersion": INDEPENDENT}
    dispersion = window_dispersion(genotypes, 2000, chromosomes=range(1, 5))
    return {"n_finite": 130, "dispersion": dispersion}


def polygenic_traits(rng, causal, n_traits=8):
    """Heritabilities from 0 to 0.7, with correlated genetic and environmental parts."""
    parts = []
    for source in (causal @ rng.standard_normal((causal.shape[1], n_traits)), None):
        part = rng.standard_normal((len(causal), n_traits)) if source is None else source
        part = part @ (np.eye(n_traits) + 0.3 * rng.standard_normal((n_traits, n_traits)))
        parts.append(part / part.std(axis=0))
    heritability = np.linspace(0, 0.7, n_traits)
    return parts[0] * np.sqrt(heritability) + parts[1] * np.sqrt(1 - heritability)


@pytest.mark.slow
@pytest.mark.parametrize("decompositions", ["one for each chromosome", "one shared"])
def test_kinship_removes_gross_inflation(shared_if_full, full, decompositions, monkeypatch):
    if decompositions == "one shared":
        monkeypatch.setattr("gwas_brrr.relatedness.kinship._SHARED_SAMPLES", 0)
    genotypes, counts, chrom = centred_mice(shared_if_full)
    rng, adjusted, plain = np.random.default_rng(5), [], []
    for _ in range(30 if full else 4):
        tested = rng.choice(np.arange(1, 20), 4, replace=False)
        traits = polygenic_traits(rng, counts[:, ~np.isin(chrom, tested)])
        options = {
            "tile_kb": 2000,
            "chr": list(tested),
            "permutations": 0,
            "chains": 1,
        }
        adjusted.append(gwas_brrr.scan(genotypes, traits, kinship="auto", **options))
        plain.append(gwas_brrr.scan(genotypes, traits, shard="1/2", **options))  # No signals.
    with_kinship, without = (
        inflation(np.concatenate([scan["p_brrr"] for scan in scans])) for scans in (adjusted, plain)
    )
    print(f"\ninflation {with_kinship:.2f} with kinship, {without:.1f} without")
    design = four_chromosomes(shared_if_full, genotypes)
    assert_levels(adjusted, decompositions, (0.05, 0.01), **design)
    assert 0.8 < with_kinship < 1.2
    assert without > 3


def standardised(counts):
    return np.nan_to_num((counts - np.nanmean(counts, axis=0)) / np.nanstd(counts, axis=0))


def sibships(z, relationship=0.3):
    """The mice's family IDs are not sibships, so these come from the genotypes."""
    distances = 1 - np.corrcoef(z)[np.triu_indices(len(z), 1)]
    return fcluster(linkage(distances, "average"), 1 - relationship, "distance") - 1


def from_other_families(rng, families):
    """The mice of families of about one size, and for each a donor from another of those."""
    members = sorted((np.flatnonzero(families == name) for name in np.unique(families)), key=len)
    own, donors = [], []
    for start in range(len(members) % 4, len(members), 4):
        group = np.array([one[: len(members[start])] for one in members[start : start + 4]])
        own.append(group.ravel())
        donors.append(rng.permuted(np.roll(group, rng.integers(1, 4), axis=0), axis=1).ravel())
    return np.concatenate(own), np.concatenate(donors)


@pytest.mark.slow
def test_the_real_cages_of_the_mice(shared, full, tmp_path):
    """Real traits and kinship. The tested genotypes are another sibship's, so they are null.

    The short form draws that sibship anew for each window, which makes the windows independent.
    """
    folder, rng = shared / "data/mice", np.random.default_rng(8)
    real, scans = gwas_brrr.read_plink(folder / "geno"), {False: [], True: []}
    counts = np.asarray(real)
    z = standardised(counts)
    families = sibships(z)
    own, _ = from_other_families(rng, families)
    np.savetxt(tmp_path / "k.txt", z[own] @ z[own].T / z.shape[1], fmt="%.4f")
    traits, covar = (
        read_tsv(folder / f"{name}.tsv").iloc[own, 2:].to_numpy() for name in ("pheno", "covar")
    )
    options = {"tile_kb": 2000, "permutations": 0, "chains": 1, "kinship": tmp_path / "k.txt"}
    starts = [] if full else np.flatnonzero(np.diff(windows(real.variants, 2000))) + 1
    for number in range(20 if full else 2):
        parts = np.split(counts, starts, axis=1)
        donated = [part[from_other_families(rng, families)[1]] for part in parts]
        genotypes = InMemory(np.hstack(donated))
        genotypes.variants = real.variants
        for flag, done in scans.items():
            if flag and number and not full:  # One scan shows that fault.
                continue
            options["ignore_shared_environment"] = flag
            done.append(gwas_brrr.scan(genotypes, traits, covar=covar, **options))
    for is_ignored, done in scans.items():
        p = np.array([scan["p_omnibus"] for scan in done])
        rates = [round(float(np.mean(p < alpha) / alpha), 2) for alpha in (0.05, 0.01, 1e-3)]
        n_wrong = np.sum(p.min(axis=1) < 0.05 / p.shape[1])
        print(f"ignored {is_ignored}: omnibus {rates}; hits in {n_wrong} of {len(p)} scans")
        assert (rates[0] > 2) == is_ignored
    dispersion = window_dispersion(real, 2000, own) if full else INDEPENDENT
    assert_levels(scans[False], "cages", (0.05, 0.01, 1e-3), n_finite=1132, dispersion=dispersion)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "decompositions"),
    [("litter", "one for each chromosome"), ("litter", "one shared"), ("clan", "one shared")],
)
def test_groups_of_mice_and_left_out_chromosomes(
    shared_if_full, full, group, decompositions, monkeypatch
):
    """Half of the traits, mixed into the rest, owe a third of their variance to the group.

    A clan is several related litters, which the model has no term for.
    """
    if decompositions == "one shared":
        monkeypatch.setattr("gwas_brrr.relatedness.kinship._SHARED_SAMPLES", 0)
    (genotypes, counts, chrom), rng, scans = (
        centred_mice(shared_if_full),
        np.random.default_rng(9),
        [],
    )
    if full:
        groups = sibships(standardised(counts), 0.3 if group == "litter" else 0.12)
    else:  # Each sire has two litters.
        groups = np.arange(len(counts)) // (stand_ins.LITTER_SIZE * (1 if group == "litter" else 2))
    options = {"tile_kb": 2000, "permutations": 0, "chains": 1, "iterations": 200}
    for _ in range(30 if full else 3):
        tested = rng.choice(np.arange(1, 20), 4, replace=False)
        traits = polygenic_traits(rng, counts[:, ~np.isin(chrom, tested)], 16)
        traits[:, ::2] += 0.7 * rng.standard_normal((groups.max() + 1, 8))[groups]
        traits += 0.3 * traits @ rng.standard_normal((16, 16)) / 4
        scans.append(gwas_brrr.scan(genotypes, traits, kinship="auto", chr=list(tested), **options))
    design = four_chromosomes(shared_if_full, genotypes)
    assert_levels(scans, f"{groups.max() + 1} {group}s; {decompositions}", (0.05, 0.01), **design)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["sparse", "one for each chromosome", "one shared"])
def test_twins_and_a_shared_home(route, full, tmp_path, monkeypatch):
    """Siblings correlate by 0.75, which no heritability up to 1 gives; twins are little closer."""
    if route == "one shared":
        monkeypatch.setattr("gwas_brrr.relatedness.kinship._SHARED_SAMPLES", 0)
    rng, n_families, n_twins, scans = np.random.default_rng(7), 200, 10, []
    counts = sibling_counts(rng, n_families, 7200)
    counts[1 : 4 * n_twins : 4] = counts[: 4 * n_twins : 4]
    genotypes = InMemory(counts)
    genotypes.variants["chrom"] = np.repeat(np.arange(1, 16), 480).astype(str)
    kinship = (
        write_sibships(tmp_path / "k.kin0", n_families, n_twins) if route == "sparse" else "auto"
    )
    options = {"tile_kb": 0.003, "permutations": 0, "chains": 1, "iterations": 100, "chr": "1-4"}
    for _ in range(25 if full else 2):
        home, own = (ugly.correlated(rng, n, 20) for n in (n_families, 4 * n_families))
        traits = ugly.with_sums_and_ratios(0.75**0.5 * np.repeat(home, 4, 0) + 0.5 * own)
        scans.append(gwas_brrr.scan(genotypes, traits, kinship=kinship, **options))
    assert_levels(scans, f"twins; {route}", (0.05, 0.01), n_finite=640)


@pytest.mark.slow
def test_sparse_kinship_in_sibships_of_four(full, tmp_path):
    """Skewed traits with sums and ratios, from heritabilities of 0 to 0.8; genes of five SNPs."""
    rng, n_families, scans = np.random.default_rng(6), 10_000 if full else 500, []
    write_sibships(tmp_path / "k.kin0", n_families)
    genotypes = InMemory(sibling_counts(rng, n_families, 10_000))
    options = {"tile_kb": 0.005, "permutations": 0, "chains": 1, "iterations": 300}
    for _ in range(50 if full else 2):
        common, own, noise = (ugly.correlated(rng, 4 * n_families, 10) for _ in range(3))
        genetic, share = (
            (np.repeat(common[:n_families], 4, 0) + own) / 2**0.5,
            np.linspace(0, 0.8, 10),
        )
        traits = ugly.with_sums_and_ratios(genetic * share**0.5 + noise * (1 - share) ** 0.5)
        options["covar"] = rng.normal(size=(len(traits), 3))
        scans.append(gwas_brrr.scan(genotypes, traits, kinship=tmp_path / "k.kin0", **options))
    assert_levels(scans, f"{n_families:,} sibships", (0.05, 1e-3), n_finite=2000)
    plain = gwas_brrr.scan(genotypes, traits, shard="1/2", **options)
    print(f"without --kinship: {(plain['p_omnibus'] < 0.05).mean() / 0.05:.1f} times at 0.05")
    assert (plain["p_omnibus"] < 0.05).mean() > 0.15
