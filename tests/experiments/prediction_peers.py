"""Held-out R2 on the fixed splits of real data sets, beside peers that run in R.

python -m tests.experiments.prediction_peers DATA_FOLDER... [--methods WORD,...]
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.support.cli import run
from tests.support.r_peers import PEERS, peer_command, read_split

OURS = ("auto", "mixture", "latent", "ridge")


def held_out_r2(folder, method, prefix):
    """The mean over traits of 1 - MSE / that of the training mean, in the test samples."""
    _, traits, is_trained = read_split(folder)
    if method in PEERS:
        subprocess.run(peer_command(method, folder, prefix), check=True, capture_output=True)
        predicted = np.fromfile(f"{prefix}.predicted").reshape(-1, len(traits)).T
    else:
        genotypes = "--bfile", folder / "geno", "--out", prefix
        training = "--pheno", folder / "pheno.tsv", "--keep", folder / "train.id"
        run("fit", *genotypes, *training, "--method", method, "--no-report")
        run("predict", *genotypes, "--model", f"{prefix}.model.npz")
        predicted = pd.read_csv(f"{prefix}.pred.tsv", sep="\t")[traits.columns].to_numpy()
    errors, baseline = traits - predicted, traits - traits[is_trained].mean()
    return (1 - (errors**2)[~is_trained].mean() / (baseline**2)[~is_trained].mean()).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--methods", default="", help="those whose names start so; default all")
    arguments = parser.parse_args()
    starts = tuple(arguments.methods.split(","))
    with tempfile.TemporaryDirectory() as scratch:
        for folder in arguments.folders:
            for method in (name for name in (*OURS, *PEERS) if name.startswith(starts)):
                r2 = held_out_r2(folder, method, Path(scratch, "run"))
                print(f"{folder.name}\t{method}\t{r2:.4f}", flush=True)


if __name__ == "__main__":
    main()
