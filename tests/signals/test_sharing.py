"""The search's products are right, and its signals depend on neither cores nor memory."""

import numpy as np
import pytest

import gwas_brrr
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.running import workers
from gwas_brrr.running.forks import can_fork
from gwas_brrr.signals import linked, sharing
from gwas_brrr.signals.caches import Recent
from gwas_brrr.signals.ld import PackedSnps, count_mismatches, row_products
from gwas_brrr.signals.sample_products import SampleProducts
from tests.signals.test_scans import assert_same
from tests.support.cli import run
from tests.support.data import InMemory, linked_counts, read_tsv, write_plink, write_samples

N_GENES, GENE_SNPS, N_SAMPLES = 40, 12, 900


def with_gaps(rng, counts):
    counts = counts.astype(np.float32)
    counts[:, ::3][rng.random(counts[:, ::3].shape) < 0.02] = np.nan
    return counts


def test_bits_give_the_products_of_least_squares_residuals():
    rng = np.random.default_rng(0)
    x = with_gaps(rng, linked_counts(rng, 333, 9, linkage=0.8)).T.copy()
    basis = np.linalg.qr(np.column_stack([np.ones(333), x[1] + rng.normal(size=333)]))[0]
    means = np.nanmean(x, axis=1, dtype=float)
    centred = np.nan_to_num(x - means[:, None])
    left = centred - centred @ basis @ basis.T
    planes = Calls.of_counts(x).planes
    packed = PackedSnps(planes, means, np.isnan(x).any(axis=1), centred @ basis)
    some = np.array([4, 0, 3])
    np.testing.assert_allclose(packed.products(packed.take(some), 333), left @ left[some].T)
    mismatches = np.empty(9, dtype=np.int64)
    for other in (x[3], 2 - x[3]):
        count_mismatches(planes, Calls.of_counts(other[None]).planes, mismatches)
        differ = [np.sum(np.abs(x - one) > 0, axis=1) for one in (x[3], 2 - x[3])]
        assert mismatches.tolist() == np.minimum(*differ).tolist()


def test_a_product_is_the_same_whatever_is_multiplied_beside_it():
    x, others = np.split(np.random.default_rng(0).random((12, 5003), dtype=np.float32), [7])
    together = row_products(x, list(others))
    np.testing.assert_allclose(together, x.astype(float) @ others.T, rtol=1e-6)
    assert np.array_equal(together, np.hstack([row_products(x, [row]) for row in others]))


def test_a_cache_drops_what_was_used_longest_ago():
    cache = Recent(4 * 800)
    for key in "abcdae":
        cache.get(key, lambda: (np.zeros(60), (np.zeros(40), None)))
    assert list(cache.contents()) == list("cdae")


@pytest.fixture(scope="module")
def cohort():
    """Genes 100 kb apart, with effects in every other; the last gene echoes the first."""
    rng = np.random.default_rng(2)
    counts = np.hstack([linked_counts(rng, N_SAMPLES, GENE_SNPS, 0.8) for _ in range(N_GENES)])
    is_copied = rng.random(N_SAMPLES) < 0.8
    counts[is_copied, -GENE_SNPS:] = counts[is_copied, :GENE_SNPS]
    causal = np.arange(0, N_GENES, 2) * GENE_SNPS + 5
    x = counts[:, causal] - counts[:, causal].mean(axis=0)
    traits = rng.normal(size=(N_SAMPLES, len(causal))) + 0.4 * x / x.std(axis=0)
    starts = np.arange(N_GENES) * 100_000
    positions = (starts[:, None] + 1 + np.arange(GENE_SNPS)).ravel()
    return with_gaps(rng, counts), traits, positions, causal


@pytest.mark.slow
@pytest.mark.skipif(not can_fork(), reason="only Linux forks")
@pytest.mark.parametrize("n_chromosomes", [1, 2])
def test_forks_and_small_caches_change_no_signal(cohort, n_chromosomes, tmp_path, monkeypatch):
    counts, traits, positions, causal = cohort
    chroms = np.where(np.arange(len(positions)) < 4 * GENE_SNPS * n_chromosomes - 48, "2", "1")
    genotypes = write_plink(tmp_path / "g", counts, chroms)
    bim = read_tsv(f"{genotypes}.bim", header=None)
    bim[3] = positions
    bim.to_csv(f"{genotypes}.bim", sep="\t", header=False, index=False)
    scan = ["assoc", "--bfile", genotypes, "--pheno", write_samples(tmp_path / "p", traits)]
    scan += ["--tile-kb", 10, "--permutations", 0, "--iterations", 50, "--no-report"]
    run(*scan, "--threads", 1, "--out", tmp_path / "one")
    leads = read_tsv(tmp_path / "one.loci.tsv")["lead_snp"]
    # On another chromosome, the echo is a signal of its own.
    assert len(leads) == len(causal) + n_chromosomes - 1
    assert {f"rs{snp}" for snp in causal} <= set(leads)

    def noted(*arguments):
        (tmp_path / "forked").touch()
        return fork(*arguments)

    fork = workers.as_finished_in_forks
    monkeypatch.setattr(workers, "as_finished_in_forks", noted)
    monkeypatch.setattr(linked, "_CACHED_BYTES", 0)
    monkeypatch.setattr(linked, "_CACHED_SNPS", 0)
    run(*scan, "--threads", 3, "--out", tmp_path / "three")
    assert (tmp_path / "forked").exists()
    assert_same(tmp_path / "one", tmp_path / "three")


@pytest.mark.slow
def test_threads_and_shortcuts_change_no_signal_of_dosages(cohort, monkeypatch):
    def loci(threads):
        options = {"permutations": 0, "iterations": 50, "threads": threads}
        return gwas_brrr.scan_signals(genotypes, traits, tile_kb=10, **options).signals

    counts, traits, positions, _ = cohort
    genotypes = InMemory(0.05 + 0.95 * counts)
    genotypes.variants["pos"] = positions
    alone = loci(1)
    monkeypatch.setattr(sharing, "_WORTH_THREADS", 0)
    assert loci(3).equals(alone)
    monkeypatch.setattr(SampleProducts, "_without_guard", lambda *_: None)
    guarded = loci(1)
    assert guarded["credible_snps"].equals(alone["credible_snps"])
    np.testing.assert_allclose(guarded["p_conditional"], alone["p_conditional"], rtol=1e-5)
