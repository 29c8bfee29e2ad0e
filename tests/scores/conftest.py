"""A simulated study whose first samples train a model, and whose others check it."""

import numpy as np
import pandas as pd
import pytest

from tests.support.cli import run
from tests.support.data import linked_counts, read_tsv, write_plink, write_samples

N, NEW, P = 1200, 1500, 60
TRAITS = ["hdl", "ldl", "a/b=c", "tg"]


class Study:
    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(1), folder
        self.x = linked_counts(rng, N + NEW, P)
        site = np.array(["x", "y", "z"])[np.arange(N + NEW) % np.repeat([2, 3], [N, NEW])]
        self.covariates = pd.DataFrame({"age": rng.normal(50, 9, N + NEW) + 5 * self.x[:, 3]})
        self.covariates["site"] = site
        genetic = self.x @ (rng.normal(size=(P, 4)) * (rng.random((P, 1)) < 0.2) * 0.3)
        noise = 0.8 * rng.normal(size=(N + NEW, 1)) + 0.6 * rng.normal(size=(N + NEW, 4))
        y = (genetic + noise + 0.05 * self.covariates[["age"]].to_numpy()) * [1, 10, 0.1, 1] + 20
        y[:, :3][rng.random((N + NEW, 3)) < 0.1] = np.nan
        self.y = pd.DataFrame(y, columns=TRAITS)
        self.bfile = write_plink(folder / "g", self.x, chrom=["chr1"] * (P - 5) + ["chrX"] * 5)
        self.pheno = write_samples(folder / "p.tsv", self.y)
        self.covar = write_samples(folder / "c.tsv", self.covariates)
        self.trained = write_samples(folder / "trained.id", pd.DataFrame(index=range(N)))
        self.model = self.fit(folder / "m", "--covar-name", "age", "--build", "grch38")

    def fit(self, out, *more, pheno=None):
        files = "--bfile", self.bfile, "--pheno", pheno or self.pheno, "--covar", self.covar
        short = "--method", "mixture", "--iterations", 40, "--no-report"
        self.said = run("fit", *files, "--keep", self.trained, *short, *more, "--out", out)
        return f"{out}.model.npz"

    def predict(self, out, *more, model=None, status=0):
        files = "--model", model or self.model, "--bfile", self.bfile, "--remove", self.trained
        self.said = run("predict", *files, *more, "--out", out, status=status)
        return None if status else read_tsv(f"{out}.pred.tsv").iloc[:, 2:]

    @property
    def new_y(self):
        return self.y[N:].reset_index(drop=True)

    @property
    def new_covariates(self):
        return self.covariates[N:].reset_index(drop=True)


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("study"))
