"""Scans with much to find, in simulated cohorts with real LD, beside plink2 and release 0.2.0."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.io.genotypes.bed import pack_calls
from gwas_brrr.io.genotypes.files import read_plink
from tests.benchmarks.bench import cached, process
from tests.support.data import nmr_correlation
from tests.support.paths import SHARED

GENE_SNPS = 50
SPACING = 5000  # bp between SNPs, near that of the real ones
SWITCHING = 0.2  # the share of samples that copy another real person from each gene on
SIGNAL = 200  # N times the variance explained, in all traits together
NO_PERMUTATIONS = ("--permutations", 0)


def real_calls():
    """Allele counts of 379 Europeans, (SNPs, people)."""
    people = read_plink(SHARED / "data/human_ld/geno")
    calls = people.read(np.arange(people.shape[1]), np.arange(people.shape[0]))
    return np.nan_to_num(calls).astype(np.uint8)


def standardised_snp(calls, rng):
    """One of the rows, from those with a frequency of at least 5%."""
    common = np.flatnonzero(np.abs(calls.mean(axis=1) - 1) <= 0.9)
    snp = calls[rng.choice(common)].astype(float)
    return (snp - snp.mean()) / snp.std()


def write_tables(prefix, chromosomes, spans, traits, rng):
    """Write all but the .bed file. ``spans`` holds each gene's first and last SNP."""

    def write(suffix, table, header=False):
        table.to_csv(f"{prefix}{suffix}", sep="\t", index=False, header=header, float_format="%.5f")

    snps = pd.DataFrame({"chrom": chromosomes}).assign(id=lambda t: "rs" + t.index.astype(str))
    positions = (1 + snps.groupby("chrom").cumcount().to_numpy()) * SPACING
    write(".bim", snps.assign(cm=0, pos=positions, a1="A", a2="G"))
    first, last = spans.T
    genes = {"chrom": chromosomes[first], "start": positions[first], "end": positions[last]}
    write(".genes.txt", pd.DataFrame(genes).assign(name=lambda t: "G" + t.index.astype(str)))
    ids = pd.DataFrame({"FID": [f"s{n}" for n in range(len(traits))]}).assign(IID=lambda t: t.FID)
    write(".fam", ids.assign(father=0, mother=0, sex=0, trait=-9))
    write(".pheno.tsv", ids.join(pd.DataFrame(traits).add_prefix("trait")), header=True)
    covariates = {"age": rng.normal(55, 8, len(ids)), "sex": rng.integers(2, size=len(ids))}
    write(".covar.tsv", ids.assign(**covariates), header=True)


def nmr_cohort(bench, genes=1000, hits=200, chromosomes=1, samples=20_000):
    """Mosaics of real people, with effects along the ten leading factors of 100 NMR traits."""
    prefix = bench.folder / f"nmr_{samples}_{genes}_{hits}_{chromosomes}"
    if Path(f"{prefix}.covar.tsv").exists():
        return cached(prefix)
    rng, real = np.random.default_rng(1), real_calls()
    correlation = nmr_correlation(SHARED / "data/nmr/correlation.tsv")[:100, :100]
    values, vectors = np.linalg.eigh(correlation)
    roots = vectors * np.sqrt(values)
    scores = rng.standard_normal((samples, 100))
    causal, donors = set(rng.choice(genes, hits, replace=False)), np.zeros(samples, int)
    with Path(f"{prefix}.bed").open("wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for gene in range(genes):
            is_switching = rng.random(samples) < (SWITCHING if gene else 1)
            donors[is_switching] = rng.integers(real.shape[1], size=is_switching.sum())
            first = gene % (len(real) // GENE_SNPS) * GENE_SNPS
            calls = real[first : first + GENE_SNPS].take(donors, axis=1)
            bed.write(pack_calls(calls.astype(np.float32)))
            if gene in causal:
                direction = rng.standard_normal(10)
                effects = direction / np.linalg.norm(direction) * np.sqrt(SIGNAL / samples)
                scores[:, -10:] += np.outer(standardised_snp(calls, rng), effects)
    of_genes = 1 + np.arange(genes) * chromosomes // genes
    spans = np.arange(genes)[:, None] * GENE_SNPS + [0, GENE_SNPS - 1]
    write_tables(prefix, np.repeat(of_genes, GENE_SNPS), spans, scores @ roots.T, rng)
    return prefix


def expression_cohort(bench):
    """350 real people's SNPs, and 600 traits of which 100 owe half their variance to one SNP."""
    prefix = bench.folder / "expression"
    if Path(f"{prefix}.covar.tsv").exists():
        return prefix
    rng, spans = np.random.default_rng(1), np.arange(600)[:, None] * 20 + [0, 199]
    calls = real_calls()[: spans.max() + 1, :350]
    hidden = rng.standard_normal((350, 20)) @ rng.standard_normal((20, 600)) / np.sqrt(40)
    traits = hidden + rng.standard_normal((350, 600)) / np.sqrt(2)
    for gene in rng.choice(600, 100, replace=False):
        traits[:, gene] += standardised_snp(calls[spans[gene, 0] : spans[gene, 1]], rng)
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + pack_calls(calls.astype(np.float32)))
    write_tables(prefix, np.ones(len(calls), int), spans, traits, rng)
    return prefix


def plink_glm(bench, prefix):
    """``plink2 --glm`` on every trait, writing only its small p-values."""
    return process(
        *("plink2", "--bfile", prefix, "--pheno", f"{prefix}.pheno.tsv"),
        *("--covar", f"{prefix}.covar.tsv", "--glm", "hide-covar", "--pfilter", "1e-6"),
        *("--threads", 2, "--out", bench.folder / "plink"),
    )


def warm_for_findings(bench):
    """The example is too small to compile the permutations of a large cohort."""
    bench.warm()
    bench.once("assoc", nmr_cohort(bench), "--gene", ",".join(f"G{n}" for n in range(30)))


def findings(bench):
    """1,000 genes of 50 SNPs, 20,000 samples, 100 traits; effects in 200 genes."""
    warm_for_findings(bench)
    prefix = nmr_cohort(bench)
    ours, null = bench.run("assoc", prefix), bench.run("assoc", nmr_cohort(bench, hits=0))
    yield "today", ours.figures()
    if shutil.which("plink2"):
        theirs = plink_glm(bench, prefix)
        yield "plink2 --glm", theirs.figures() | {"times our time": theirs.seconds / ours.seconds}
    plain = bench.run("assoc", prefix, *NO_PERMUTATIONS)
    yield "without effects", null.figures()
    yield "without permutations", plain.figures() | {"times that": plain.seconds / null.seconds}


def genome_findings(bench):
    """Ten times those genes and effects, on 22 chromosomes."""
    warm_for_findings(bench)
    small, large = nmr_cohort(bench), nmr_cohort(bench, 10_000, 2000, 22)
    one, ten = bench.run("assoc", small), bench.run("assoc", large)
    yield "10,000 genes", ten.figures() | {"times the time of 1,000": ten.seconds / one.seconds}


def expression(bench):
    """600 overlapping genes of 200 SNPs, 350 samples, 600 traits; 100 effects on single traits."""
    bench.warm()
    prefix = expression_cohort(bench)
    for old in (False, True):  # for the kernels that only such data need
        bench.once("assoc", prefix, "--gene", "G0,G20,G40", "--permutations", 5, old=old)
    # 0.2.0 takes ten minutes to permute all genes.
    fifth = "--gene", ",".join(f"G{number}" for number in range(120))
    for label, flags in (("without permutations", NO_PERMUTATIONS), ("120 genes with", fifth)):
        old = bench.once("assoc", prefix, *flags, old=True)
        yield f"{label}, release 0.2.0", old.figures()
        yield f"{label}, today", bench.run("assoc", prefix, *flags).figures(old)
