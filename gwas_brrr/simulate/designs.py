"""Simulate and write cohorts with known causes: planted genes, and the paper's design."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.errors import InputError
from gwas_brrr.files import atomic_file
from gwas_brrr.io.output import append_table, write_table
from gwas_brrr.io.text import BED_MAGIC
from gwas_brrr.parallel import stream
from gwas_brrr.simulate.genotypes import Exome, Genome

# kind: (causal SNPs, share of the variance of the factor or trait that they act on)
_PLANTED = {"strong": (1, 0.08), "weak_many_snps": (8, 0.04), "single_trait": (1, 0.025)}
# kind: N times that share, so that the genes are as easy to find in any number of samples
_PLANTED_RARE = {"burden": 90, "mixed_signs": 130, "one_variant": 70}

# The paper's simulation: its sizes, then its shares of the traits' variance.
PAPER_SNPS = 30
PAPER_TRAITS = 60
PAPER_RANK = 3
_SIGNAL = 0.03
_STRUCTURED = 0.77
_DIAGONAL = 0.20

_N_FACTORS = 6  # of the metabolites; an arbitrary choice
TRUTH_COLUMNS = ["region", "kind", "acts_on", "variance_share", "causal_snps"]


@dataclass(frozen=True)
class Simulation:
    genome: Genome
    traits: pd.DataFrame
    covariates: pd.DataFrame | None
    truth: pd.DataFrame


def metabolite_panel(
    n_samples: int, n_traits: int, n_genes: int, gene_size: int | None, n_planted: int, seed: int
) -> Simulation:
    """Simulate metabolites, with effects planted in genes of common variants."""
    rng = np.random.default_rng(stream(seed, "traits"))
    sizes = np.full(n_genes, gene_size) if gene_size else rng.integers(8, 29, n_genes)
    genome = Genome(n_samples, tuple(sizes.tolist()), seed)
    panel = Panel(n_samples, n_traits, rng)
    truth, genes, snps = [], genome.genes()["name"], genome.variants()["id"].to_numpy()
    chosen = rng.choice(n_genes, min(n_planted, n_genes), replace=False)
    for gene, (kind, (n_causal, share)) in zip(chosen, _PLANTED.items(), strict=False):
        counts = genome.counts(gene)
        varying = np.flatnonzero(counts.std(axis=1) > 0)
        causal = np.sort(rng.choice(varying, min(n_causal, len(varying)), replace=False))
        score = rng.choice([-1.0, 1.0], len(causal)) @ counts[causal]
        target = panel.plant(score, share, kind == "single_trait")
        causal_ids = ",".join(snps[sizes[:gene].sum() + causal])
        truth.append((genes[gene], kind, target, share, causal_ids))
    return Simulation(genome, *panel.tables(), pd.DataFrame(truth, columns=TRUTH_COLUMNS))


def exome_panel(
    n_samples: int, n_traits: int, n_genes: int, gene_size: int | None, n_planted: int, seed: int
) -> Simulation:
    """Simulate metabolites, with effects planted in rare variants that are not synonymous.

    In one gene they all raise the broad factor, in one they move it either way, and in one the
    commonest of them raises a single trait.
    """
    rng = np.random.default_rng(stream(seed, "traits"))
    sizes = np.full(n_genes, gene_size) if gene_size else rng.integers(30, 121, n_genes)
    exome = Exome(n_samples, tuple(sizes.tolist()), seed)
    panel = Panel(n_samples, n_traits, rng)
    truth, genes, snps = [], exome.genes()["name"], exome.variants()["id"].to_numpy()
    chosen = rng.choice(n_genes, min(n_planted, n_genes), replace=False)
    for gene, (kind, strength) in zip(chosen, _PLANTED_RARE.items(), strict=False):
        counts, effects = exome.counts(gene), (exome.categories(gene) != "synonymous") * 1.0
        if kind == "mixed_signs":
            effects *= rng.choice([-1, 1], len(effects))
        elif kind == "one_variant":
            effects = np.eye(len(effects))[(effects * counts.sum(axis=1)).argmax()]
        share = min(strength / n_samples, 0.5)
        target = panel.plant(effects @ counts, share, kind == "one_variant")
        causal_ids = ",".join(snps[sizes[:gene].sum() + np.flatnonzero(effects)])
        truth.append((genes[gene], kind, target, share, causal_ids))
    return Simulation(exome, *panel.tables(), pd.DataFrame(truth, columns=TRUTH_COLUMNS))


def paper_design(n_samples: int, n_traits: int, n_snps: int, alpha: float, seed: int) -> Simulation:
    """Simulate Y = (X Psi + alpha Omega) Gamma + (1 - alpha) H Lambda + E, as in the paper.

    Lambda is orthogonal to Gamma: the structured noise is latent at alpha 1, independent at 0.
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


class Panel:
    """Metabolites with one broad factor, and smaller ones that each move a class of them."""

    def __init__(self, n_samples: int, n_traits: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._names = [f"met{number + 1:0{len(str(n_traits))}}" for number in range(n_traits)]
        classes = 1 + np.arange(n_traits) * (_N_FACTORS - 1) // n_traits
        self._loadings = loadings = rng.normal(0, 0.1, (_N_FACTORS, n_traits))
        loadings[0] = rng.uniform(0.4, 0.9, n_traits) * rng.choice([1, 1, 1, -1], n_traits)
        loadings[classes, np.arange(n_traits)] += rng.uniform(0.4, 0.8, n_traits)
        self._noise_sd = rng.uniform(0.25, 0.6, n_traits)
        self._factors = rng.standard_normal((n_samples, _N_FACTORS))
        self._traits = rng.standard_normal((n_samples, n_traits)) * self._noise_sd

    def plant(self, score: Floats, share: float, on_one_trait: bool) -> str:
        """Make ``score`` explain this share of a trait or the broad factor; return its name."""
        effect = (score - score.mean()) / (score.std() or 1) * np.sqrt(share / (1 - share))
        if not on_one_trait:
            self._factors[:, 0] += effect
            return "leading_factor"
        trait = int(self._noise_sd.argmin())
        spread = np.hypot(np.linalg.norm(self._loadings[:, trait]), self._noise_sd[trait])
        self._traits[:, trait] += effect * spread
        return self._names[trait]

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw the covariates, and return the log-normal traits and the covariates."""
        rng, (n_samples, n_traits) = self._rng, self._traits.shape
        age, sex = rng.integers(25, 76, n_samples), rng.integers(1, 3, n_samples)
        batch = rng.integers(3, size=n_samples)
        design = np.column_stack([(age - 50) / 15, 2 * sex - 3, batch == 1, batch == 2])
        shared = self._factors @ self._loadings + design @ rng.normal(0, 0.15, (4, n_traits))
        logs = rng.uniform(0.15, 0.5, n_traits) * (self._traits + shared)
        return (
            pd.DataFrame(np.exp(logs + rng.normal(0, 1, n_traits)), columns=self._names),
            pd.DataFrame({"age": age, "sex": sex, "batch": np.array(["A", "B", "C"])[batch]}),
        )


def write_simulation(
    prefix: str, simulation: Simulation, missing_calls: float, missing_cells: float
) -> None:
    genome = simulation.genome
    rng = np.random.default_rng(stream(genome.seed, "missing"))
    # The truth comes first: it marks the other files as simulated, and so as safe to replace.
    write_table(Path(prefix + ".truth.tsv"), simulation.truth, "%.10g")
    with atomic_file(Path(prefix + ".bed")) as file:
        file.write(BED_MAGIC)
        for gene, size in enumerate(genome.sizes):
            n_calls = size * genome.n_samples
            missing = rng.choice(n_calls, rng.binomial(n_calls, missing_calls), replace=False)
            file.write(genome.packed(gene, missing))

    names = [f"sim{n + 1:0{len(str(genome.n_samples))}}" for n in range(genome.n_samples)]
    ids = pd.DataFrame({"FID": names, "IID": names})
    sex = 0 if simulation.covariates is None else simulation.covariates["sex"]
    fam = ids.assign(father=0, mother=0, sex=sex, trait=-9)
    for suffix, table in (genome.tables() | {".fam": fam}).items():
        with atomic_file(Path(prefix + suffix)) as file:
            append_table(file, table, "%g", header=False)
    traits = simulation.traits.mask(rng.random(simulation.traits.shape) < missing_cells)
    write_table(Path(prefix + ".pheno.tsv"), pd.concat([ids, traits], axis=1), "%.5g")
    if simulation.covariates is not None:
        write_table(Path(prefix + ".covar.tsv"), pd.concat([ids, simulation.covariates], axis=1))
