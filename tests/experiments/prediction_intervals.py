"""How often 95% intervals cover held-out cells, and the R2, with and without measured traits.

python -m tests.experiments.prediction_intervals DATA_FOLDER [--method auto] [--sets NAME,...]
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import pandas as pd

import gwas_brrr
from tests.experiments import nmr_prediction
from tests.support.data import InMemory
from tests.support.r_peers import read_split


def study(data, name):
    """Return the genotypes, the traits by IID, who trains, and any covariates."""
    rng = np.random.default_rng(1)
    if name == "mice":
        genotypes = gwas_brrr.read_plink(data / "mice/geno")
        table = pd.read_csv(data / "mice/pheno.tsv", sep="\t").drop(columns="FID").set_index("IID")
        traits = table.reindex(genotypes.samples["iid"])
        return genotypes, traits, rng.random(len(traits)) < 0.8, data / "mice/covar.tsv"
    if name.startswith("nmr"):  # Simulated, with 5% of the cells missing.
        x, y = nmr_prediction.simulate(data, 4000, 3000, rng)
        if name == "nmr_sums":
            y = np.hstack([y, y[:, :30].reshape(-1, 10, 3).sum(axis=2)])
        y[rng.random(y.shape) < 0.05] = np.nan
        genotypes = InMemory(x)
        traits = pd.DataFrame(y, genotypes.samples["iid"]).add_prefix("t")
        return genotypes, traits, np.arange(len(y)) < 2500, None
    return *read_split(data / name), None


def measure(data, name, method, transform):
    genotypes, traits, is_trained, covar = study(data, name)
    model = gwas_brrr.fit(
        genotypes, traits[is_trained], method=method, covar=covar, transform=transform
    )
    new = traits[~is_trained]
    for label, measured in (("genotypes", None), ("and measured traits", new)):
        given = {"covar": covar, "measured": measured, "keep": list(new.index)}
        tables = model.predict(genotypes, return_std=True, **given)
        predicted, deviations = (table.set_index("IID")[new.columns] for table in tables)
        covered = (abs(new - predicted) <= 1.96 * deviations).sum().sum() / new.count().sum()
        baseline = ((new - traits[is_trained].mean()) ** 2).mean()
        r2 = (1 - ((new - predicted) ** 2).mean() / baseline).mean()
        print(f"{name}\t{label}\tcovered {covered:.3f}\tR2 {r2:.4f}", flush=True)
    whole, cut = (
        model.evaluate(genotypes, new, covar=covar, score_share=share)["r2"].mean()
        for share in (1, 0.99)
    )
    print(f"{name}\tr2 {whole:.4f}, and {cut:.4f} with --score-share 0.99", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--transform", default="none")
    parser.add_argument("--sets", default="yeast_small,wheat,mice,nmr,nmr_sums")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in arguments.sets.split(","):
        measure(arguments.data, name, arguments.method, arguments.transform)


if __name__ == "__main__":
    main()
