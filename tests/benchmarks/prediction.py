"""The mixture, beside BayesB and beside the bare products that it rests on."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gwas_brrr import read_plink
from gwas_brrr.io.genotypes.plink_text import variant_frame
from gwas_brrr.io.model_file import SavedModel, read_model, write_model, write_weights
from tests.benchmarks.bench import best_of, brrr, process
from tests.support.paths import EXAMPLE, SHARED
from tests.support.r_peers import peer_command

N_CAUSAL = 2000
HERITABILITY = 0.25
SWEEPS = 100  # the default at these sizes
BIOBANK_CELLS = 500_000 * 1_000_000 * 250  # samples x SNPs x traits


def _fit(bench, bfile, pheno, *more):
    running = "--method", "mixture", "--threads", 2, "--quiet", "--out", bench.folder / "out"
    return brrr("fit", "--bfile", bfile, "--pheno", pheno, *more, *running)


def _warm(bench):
    _fit(bench, EXAMPLE / "example", EXAMPLE / "example.pheno.tsv", "--iterations", 4)


def bayes_b(bench):
    """yeast_small: fit with its cross-validation, and one fit of BGLR's BayesB to each trait."""
    folder = SHARED / "data/yeast_small"
    if not folder.exists() or not shutil.which("Rscript"):
        yield "skipped, without the real data or Rscript", {}
        return
    _warm(bench)
    peer = process(*peer_command("BayesB (BGLR)", folder, bench.folder / "peer"))
    yield "BayesB", peer.figures()
    ours = _fit(bench, folder / "geno", folder / "pheno.tsv", "--keep", folder / "train.id")
    yield "mixture", ours.figures(peer)


def _polygenic(prefix):
    """Add effects of many sizes to a cohort's traits, as a sampler slows with their number."""
    if not (path := Path(f"{prefix}.polygenic.tsv")).exists():
        table, genotypes = pd.read_csv(f"{prefix}.pheno.tsv", sep="\t"), read_plink(prefix)
        rng, traits = np.random.default_rng(1), table.iloc[:, 2:].to_numpy()
        root, genetic = np.linalg.cholesky(np.cov(traits.T)), np.zeros(traits.shape)
        samples = pd.Index(genotypes.samples["iid"]).get_indexer(table["IID"])
        for snps in np.split(np.sort(rng.choice(genotypes.shape[1], N_CAUSAL, False)), 20):
            effects = rng.standard_normal((len(snps), len(root))) * rng.lognormal(
                size=(len(snps), 1)
            )
            genetic += np.nan_to_num(genotypes.read(snps, samples)).T @ (effects @ root.T)
        scale = np.sqrt(HERITABILITY / (1 - HERITABILITY) / np.mean(genetic.var(0) / traits.var(0)))
        table.iloc[:, 2:] = traits + scale * genetic
        table.to_csv(path, sep="\t", index=False, float_format="%.6g")
    return path


def _beside_bare_product(bench, n_samples, n_snps, n_traits, n_sweeps=SWEEPS):
    _warm(bench)
    prefix = bench.cohort(
        samples=n_samples, genes=n_snps // 50, traits=n_traits, missing_calls=0.002
    )
    ours = _fit(
        bench,
        prefix,
        _polygenic(prefix),
        "--covar",
        f"{prefix}.covar.tsv",
        "--iterations",
        n_sweeps,
    )
    x, y = np.ones((2000, n_samples), np.float32), np.ones((n_samples, n_traits), np.float32)
    with threadpool_limits(2):
        bare = best_of(5, lambda: x @ y) * n_snps / len(x)
    r2 = pd.read_csv(bench.folder / "out.fit.tsv", sep="\t")["r2"].mean()
    yield "one X'Y in single precision", {"s": bare}
    hours = (
        ours.seconds / 3600 * BIOBANK_CELLS / (n_samples * n_snps * n_traits) * SWEEPS / n_sweeps
    )
    derived = {
        "times X'Y": ours.seconds / bare,
        "held-out R2": r2,
        "h derived for a biobank": hours,
    }
    yield "mixture", ours.figures() | derived


def genome_fit(bench):
    """fit --method mixture: 20,000 samples, 100,000 SNPs, 40 traits."""
    yield from _beside_bare_product(bench, 20_000, 100_000, 40)


def biobank_fit(bench):
    """fit --method mixture: 100,000 samples, 200,000 SNPs, 100 traits; 30 sweeps."""
    yield from _beside_bare_product(bench, 100_000, 200_000, 100, n_sweeps=30)


def model_file(bench):
    """A model of a million SNPs and 250 traits."""
    rng, n_snps, n_traits = np.random.default_rng(1), 1_000_000, 250
    ids = [f"rs{j}" for j in range(n_snps)]
    model = SavedModel(
        variants=variant_frame(
            ["1"] * n_snps, ids, np.arange(n_snps), ["A"] * n_snps, ["G"] * n_snps
        ),
        frequencies=rng.random(n_snps),
        effects=rng.standard_normal((n_snps, n_traits), np.float32),
        traits=[f"t{k}" for k in range(n_traits)],
        trait_means=np.zeros(n_traits),
        covariates=[],
        covariate_means=np.zeros(0),
        covariate_effects=np.zeros((0, n_traits)),
        quantiles=[],
        about={},
    )
    path = bench.folder / "large.model.npz"
    yield "save", {"s": best_of(1, lambda: write_model(path, model))}
    yield "load", {"s": best_of(1, lambda: read_model(path))}
    yield "write .weights.tsv", {"s": best_of(1, lambda: write_weights(path, model, 2))}
    path.unlink()
