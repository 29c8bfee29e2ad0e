"""Traits with known causes: a metabolite panel with planted genes, and the paper's design."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.errors import InputError
from gwas_brrr.parallel import stream
from gwas_brrr.simulate.genotypes import Genome

_N_FACTORS = 6
# kind: (causal SNPs, share of the variance of the factor or trait that they act on)
_PLANTED = {"strong": (1, 0.08), "weak_many_snps": (8, 0.04), "single_trait": (1, 0.025)}

PAPER_SNPS, PAPER_TRAITS, PAPER_RANK = 30, 60, 3
_SIGNAL, _STRUCTURED, _DIAGONAL = 0.03, 0.77, 0.20


@dataclass(frozen=True)
class Simulation:
    genome: Genome
    traits: pd.DataFrame
    covariates: pd.DataFrame | None
    truth: pd.DataFrame


def metabolite_panel(
    n_samples: int,
    n_traits: int,
    n_genes: int,
    snps_per_gene: int | None,
    n_planted: int,
    seed: int,
) -> Simulation:
    """Skewed traits that share a few factors, with effects of age, sex and batch."""
    rng = np.random.default_rng(stream(seed, "traits"))
    sizes = np.full(n_genes, snps_per_gene) if snps_per_gene else rng.integers(8, 29, n_genes)
    genome = Genome(n_samples, tuple(sizes.tolist()), seed)
    names = [f"met{number + 1:0{len(str(n_traits))}}" for number in range(n_traits)]

    # One broad factor, and smaller ones that each move a class of metabolites.
    classes = 1 + np.arange(n_traits) * (_N_FACTORS - 1) // n_traits
    loadings = rng.normal(0, 0.1, (_N_FACTORS, n_traits))
    loadings[0] = rng.uniform(0.4, 0.9, n_traits) * rng.choice([1, 1, 1, -1], n_traits)
    loadings[classes, np.arange(n_traits)] += rng.uniform(0.4, 0.8, n_traits)
    noise_sd = rng.uniform(0.25, 0.6, n_traits)
    factors = rng.standard_normal((n_samples, _N_FACTORS))
    traits = rng.standard_normal((n_samples, n_traits)) * noise_sd

    truth, genes, snps = [], genome.genes()["name"], genome.variants()["id"].to_numpy()
    chosen = rng.choice(n_genes, min(n_planted, n_genes), replace=False)
    for gene, (kind, (n_causal, share)) in zip(chosen, _PLANTED.items(), strict=False):
        counts = genome.counts(gene)
        varying = np.flatnonzero(counts.std(axis=1) > 0)
        causal = np.sort(rng.choice(varying, min(n_causal, len(varying)), replace=False))
        effect = rng.choice([-1.0, 1.0], len(causal)) @ counts[causal]
        effect = (effect - effect.mean()) / (effect.std() or 1) * np.sqrt(share / (1 - share))
        if kind == "single_trait":
            trait = int(noise_sd.argmin())
            traits[:, trait] += effect * np.hypot(
                np.linalg.norm(loadings[:, trait]), noise_sd[trait]
            )
            target = names[trait]
        else:
            factors[:, 0] += effect
            target = "leading_factor"
        causal_ids = ",".join(snps[sizes[:gene].sum() + causal])
        truth.append((genes[gene], kind, target, share, causal_ids))

    age, sex = rng.integers(25, 76, n_samples), rng.integers(1, 3, n_samples)
    batch = rng.integers(3, size=n_samples)
    design = np.column_stack([(age - 50) / 15, 2 * sex - 3, batch == 1, batch == 2])
    traits += factors @ loadings + design @ rng.normal(0, 0.15, (4, n_traits))
    concentrations = np.exp(rng.uniform(0.15, 0.5, n_traits) * traits + rng.normal(0, 1, n_traits))
    return Simulation(
        genome,
        pd.DataFrame(concentrations, columns=names),
        pd.DataFrame({"age": age, "sex": sex, "batch": np.array(["A", "B", "C"])[batch]}),
        pd.DataFrame(truth, columns=["region", "kind", "acts_on", "variance_share", "causal_snps"]),
    )


def paper_design(n_samples: int, n_traits: int, n_snps: int, alpha: float, seed: int) -> Simulation:
    """Y = (X Psi + alpha Omega) Gamma + (1 - alpha) H Lambda + E, with Lambda orthogonal to Gamma.

    At alpha 1 the structured noise is all latent, and at 0 it is all independent of the signal.
    """
    if n_traits < 2 * PAPER_RANK:
        raise InputError(f"The paper's design needs at least {2 * PAPER_RANK} --traits.")
    rng = np.random.default_rng(stream(seed, "traits"))
    genome = Genome(n_samples, (n_snps,), seed, linkage=0.0, rarest=0.2)
    x = genome.counts(0).T.astype(np.float64)
    patterns = np.linalg.qr(rng.standard_normal((n_traits, 2 * PAPER_RANK)))[0].T
    loadings, hidden_loadings = patterns[:PAPER_RANK], patterns[PAPER_RANK:]
    latent, hidden = rng.standard_normal((2, n_samples, PAPER_RANK))

    def scale(part: Floats, share: float) -> float:
        return float(np.sqrt(share / (part.var(axis=0).mean() or 1)))

    effects = rng.standard_normal((n_snps, PAPER_RANK)) @ loadings
    effects *= scale(x @ effects, _SIGNAL)
    structured = alpha * latent @ loadings + (1 - alpha) * hidden @ hidden_loadings
    traits = x @ effects + structured * scale(structured, _STRUCTURED)
    traits += np.sqrt(_DIAGONAL) * rng.standard_normal(traits.shape)
    names = [f"trait{number + 1}" for number in range(n_traits)]
    snps = genome.variants()[["id", "effect_allele"]].rename(columns={"id": "snp"})
    truth = pd.concat([snps, pd.DataFrame(effects, columns=names)], axis=1)
    return Simulation(genome, pd.DataFrame(traits, columns=names), None, truth)
