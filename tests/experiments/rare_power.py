"""The power of --rare beside burden and SKAT tests of each trait, on simulated exomes.

python -m tests.experiments.rare_power CORRELATION.tsv EFFECTS.tsv
"""

import argparse
import logging
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import gwas_brrr
from gwas_brrr.stats.tails import chi_square_sum_tail
from tests.experiments.lipid_effects import lipid_directions
from tests.experiments.power_table import ALPHA
from tests.support.data import InMemory
from tests.support.exomes import rare_counts

N_VARIANTS = 100
SIGNS = {"one sign": (1,), "both signs": (-1, 1)}
# N x the variance explained, with one sign and with both: of the one trait, or of the best
# combination of the traits.
TARGETS = {
    "real lipid loci": (130, 220),
    "one trait of the panel": (50, 80),
    "one unrelated trait": (70, 130),
}
SCAN = {"rare": True, "permutations": 0, "chains": 1, "iterations": 300}


def each_trait(counts, traits, pooled_up_to):
    """The least p-value over the traits of the burden test and of SKAT, with Bonferroni's factor.

    Both have Beta(1, 25) weights and no covariates (Wu et al. 2011). regenie and SAIGE pool the
    variants with up to 10 copies; the SKAT package pools none.
    """
    x = counts * stats.beta.pdf(counts.mean(axis=0) / 2, 1, 25)
    is_pooled = counts.sum(axis=0) <= pooled_up_to
    x = np.column_stack([x[:, ~is_pooled], x[:, is_pooled].sum(axis=1)])
    x -= x.mean(axis=0)
    scores, gram = x.T @ stats.zscore(traits), x.T @ x
    burden = stats.chi2.sf((scores.sum(axis=0) ** 2).max() / gram.sum(), 1)
    values = np.maximum(np.linalg.eigvalsh(gram), 0)
    skat = chi_square_sum_tail(values, np.ones(len(values)), (scores**2).sum(axis=0).max())
    return burden * traits.shape[1], skat * traits.shape[1]


def one_scan(rng, root, directions, n_samples, signs, target):
    """A gene for each direction. Half of its variants act, the rarer ones more strongly."""
    genes = [rare_counts(rng, n_samples, N_VARIANTS) for _ in directions]
    n_unrelated = len(genes) * (target == "one unrelated trait")
    traits = rng.standard_normal((n_samples, len(root))) @ root.T
    traits[:, :n_unrelated] = rng.standard_normal((n_samples, n_unrelated))
    singles = np.eye(len(root))[
        np.arange(len(genes)) if n_unrelated else rng.permutation(len(root))
    ]
    patterns = directions @ root.T if target == "real lipid loci" else singles
    for counts, pattern in zip(genes, patterns, strict=False):
        betas = -np.log10(counts.mean(axis=0) / 2) * (rng.random(N_VARIANTS) < 0.5)
        load = counts @ (betas * rng.choice(signs, N_VARIANTS))
        load -= load.mean()
        traits += np.outer(load * np.sqrt(TARGETS[target][len(signs) - 1] / (load @ load)), pattern)
    genotypes, results = InMemory(np.hstack(genes)), {}
    for pooled_up_to in (10, 0):
        options = {"tile_kb": N_VARIANTS / 1000, "pool_mac": pooled_up_to, **SCAN}
        scan = gwas_brrr.scan(genotypes, traits, **options).sort_values("start")
        burden, skat = np.array(
            [each_trait(one.astype(float), traits, pooled_up_to) for one in genes]
        ).T
        results |= {
            (pooled_up_to, "p_omnibus"): scan["p_omnibus"].to_numpy(),
            (pooled_up_to, "burden"): burden,
            (pooled_up_to, "SKAT"): skat,
            (pooled_up_to, "both"): 2 * np.minimum(burden, skat),
        }
    return pd.DataFrame(results).rename_axis(columns=["pooled up to", "test"])


def power_table(correlation_file, effects_file, n_samples, n_scans):
    rng, (root, directions) = (
        np.random.default_rng(1),
        lipid_directions(correlation_file, effects_file),
    )
    rows = {}
    for target, sign in product(TARGETS, SIGNS):
        design = root, directions, n_samples, SIGNS[sign], target
        rows[target, sign] = (
            pd.concat(one_scan(rng, *design) for _ in range(n_scans)) < ALPHA
        ).mean()
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # With an effect in every gene, each scan looks inflated.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("correlation")
    parser.add_argument("effects")
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--scans", type=int, default=20, help="of 12 genes each, for each row")
    print(power_table(*vars(parser.parse_args()).values()).round(2).to_string())
