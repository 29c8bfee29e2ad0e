"""Scans of ``plink2 --glm`` results against scans of the same simulated individuals.

Run as ``python -m tests.experiments.summary_scans``.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import gwas_brrr
from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.support.data import linked_counts, nmr_correlation, write_plink, write_samples
from tests.support.paths import SHARED
from tests.support.summaries import named

N_SAMPLES, N_PANEL, N_TRAITS, N_GENES, GENE_SNPS, N_EACH = 3000, 300, 30, 400, 20, 30


def main(folder):
    rng = np.random.default_rng(0)
    nmr = nmr_correlation(SHARED / "data/nmr/correlation.tsv")
    chosen = rng.choice(len(nmr), N_TRAITS, replace=False)
    root = np.linalg.cholesky(nmr[np.ix_(chosen, chosen)])
    genes = [linked_counts(rng, N_SAMPLES + N_PANEL, GENE_SNPS) for _ in range(N_GENES)]
    panel, counts = np.split(np.hstack(genes), [N_PANEL])
    traits = rng.standard_normal((N_SAMPLES, N_TRAITS)) @ root.T
    kinds = np.repeat(["one causal SNP", "eight causal SNPs", "null"], [N_EACH, N_EACH, N_GENES])
    for gene, kind in enumerate(kinds[: 2 * N_EACH]):
        snps = gene * GENE_SNPS + rng.choice(GENE_SNPS, 1 if "one" in kind else 8, replace=False)
        score = counts[:, snps] @ rng.choice([-1, 1], len(snps))
        along = rng.standard_normal(N_TRAITS) * np.linalg.norm(root, axis=0)
        size = np.sqrt((50 if "one" in kind else 70) / N_SAMPLES) / score.std()
        traits += np.outer(size * score, root @ along / np.linalg.norm(along))

    positions = 1 + 1000 * np.arange(counts.shape[1])
    study = write_plink(folder / "study", counts, pos=positions)
    others = write_plink(folder / "panel", panel, pos=positions)
    pheno = write_samples(folder / "pheno.tsv", traits)
    glm = ["--bfile", study, "--pheno", pheno, "--glm", "allow-no-covars", "--out", folder / "g"]
    subprocess.run(["plink2", *glm], check=True, capture_output=True)
    files, tiles = [folder / f"g.t{k}.glm.linear" for k in range(N_TRAITS)], {"tile_kb": GENE_SNPS}
    exact = {"ld_in_sample": True, "trait_correlation": named(np.corrcoef(traits.T))}
    scans = {
        "individuals": gwas_brrr.scan(study, pheno, transform="none", permutations=0, **tiles),
        "in-sample, given": gwas_brrr.scan_summary(files, study, **exact, **tiles),
        "in-sample, estimated": gwas_brrr.scan_summary(files, study, ld_in_sample=True, **tiles),
        "panel, estimated": gwas_brrr.scan_summary(files, others, **tiles),
    }
    columns = [f"p_{test}" for test in COMMON_P_VALUES]
    logs = {
        k: -np.log(v.sort_values("start", ignore_index=True)[columns]) for k, v in scans.items()
    }
    own, kinds = logs["individuals"], kinds[:N_GENES]
    gaps = (logs["in-sample, given"] - own).abs() / own.clip(lower=1)
    print(f"Largest gap in log p, in-sample with the correlation given:\n{gaps.max().round(4)}")
    for name, one in logs.items():
        found = pd.Series(one["p_omnibus"] > -np.log(2.5e-6)).groupby(kinds).sum().to_dict()
        agreement = [
            one["p_omnibus"][rows].corr(own["p_omnibus"]) for rows in (kinds != "", kinds == "null")
        ]
        print(f"{name}: r = {agreement[0]:.3f}, in null genes {agreement[1]:.3f}; found {found}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
