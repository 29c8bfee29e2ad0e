"""The sampler, the power experiment and the cross-validated fit."""

import runpy

import numpy as np

from gwas_brrr.model.chains import run_chains
from gwas_brrr.model.compress import Compressed
from gwas_brrr.model.settings import ModelSettings
from gwas_brrr.parallel import single_threaded_blas
from tests.benchmarks.bench import best_of
from tests.support import dense
from tests.support.data import compressed, factor_traits, linked_counts
from tests.support.paths import SHARED


def _data(n_samples, n_snps, n_traits, rank):
    rng = np.random.default_rng(1)
    x, y = linked_counts(rng, n_samples, n_snps), factor_traits(rng, n_samples, n_traits, rank)
    return dense.standardise(x, y, 1 / 30)


def _per_iteration(data, rank, n_iter, repeats):
    """Seconds per iteration of a whole chain, with its start and its stored draws."""
    settings = ModelSettings(rank=rank, n_chains=1, n_iter=n_iter)
    return best_of(repeats, lambda: run_chains(data, settings, np.random.SeedSequence(1))) / n_iter


def _our_iteration(x, y, rank):
    return _per_iteration(compressed(x, y, len(x) - 1)[0], rank, 4000, 4)


def iteration(bench):
    """One Gibbs iteration on one core, K = 96, P = 50, S = 10."""
    with single_threaded_blas():
        x, y = _data(4702, 50, 96, 10)
        reference = SHARED / "reference" / "dense_gibbs.py"
        ours = _our_iteration(x, y, 10)
        if reference.exists():
            sample = runpy.run_path(str(reference))["sample"]
            theirs = best_of(3, lambda: sample(x, y, 10, 1 / 30, 100)) / 100
            yield "dense reference", {"ms": theirs * 1e3, "times our time": theirs / ours}
        yield "N = 4,702", {"us": ours * 1e6}
        for n_samples in (1000, 50_000, 500_000):
            other = _our_iteration(*_data(n_samples, 50, 96, 10), 10)
            yield f"N = {n_samples:,}", {"us": other * 1e6, "of that": other / ours}
        for n_traits in (5000, 60_000):
            rows = factor_traits(np.random.default_rng(1), 112, n_traits, 10)
            wide = _per_iteration(Compressed(np.empty(0), rows / rows.std(axis=0), 112), 10, 200, 2)
            yield f"N = 112, K = {n_traits:,}, without genotypes", {"ms": wide * 1e3}


def naive(bench):
    """The paper's runtime comparison: N = 5,000, K = 12, rank 2; one iteration on one core."""
    with single_threaded_blas():
        for n_snps in (100, 200, 300):
            x, y = _data(5000, n_snps, 12, 2)

            def twin(is_naive, x=x, y=y):
                options = "latent", 2, 0, 100, np.random.default_rng(1), 1.0, is_naive
                return best_of(2, lambda: dense.sample(x, y, *options)) / 100

            slow, fast, ours = twin(True), twin(False), _our_iteration(x, y, 2)
            yield (
                f"P = {n_snps}",
                {"ms naive": slow * 1e3, "ms Kronecker": fast * 1e3, "us ours": ours * 1e6},
            )


def power(bench):
    """One gene at the paper's size: 101 data sets x 10 chains x 1,000 iterations, two cores."""
    bench.warm()
    yield "power", bench.run("power", bench.cohort(genes=1), "--methods", "latent").figures()


def fit(bench):
    """N = 4,702, P = 101, K = 96; 27 grid points, 5 folds, two cores."""
    bench.warm()
    yield "fit", bench.run("fit", bench.cohort(genes=1, snps_per_gene=101)).figures()
