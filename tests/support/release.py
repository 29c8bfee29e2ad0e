"""Store what this release writes: ``python -m tests.support.release``, run in the checkout.

``tests/data/VERSION`` then holds its surface, tables, unfinished runs, models and estimators, all
from the simulated example. Later releases must open them.
"""

import pickle
from pathlib import Path
from unittest import mock

import numpy as np

import gwas_brrr
from gwas_brrr.running.spool import Spool
from tests.support.cli import run
from tests.support.surface import surface

PREFIX = "example_data/example"
GENOTYPES = ["--bfile", PREFIX, "--no-report"]
GENES = [*GENOTYPES, "--regions", f"{PREFIX}.genes.txt", "--gene", "GENE001,GENE066,GENE213"]
COVARIATES = ["--covar", f"{PREFIX}.covar.tsv"]
TABLES = ["--pheno", f"{PREFIX}.pheno.tsv", *COVARIATES, "--pheno-name", "met01,met02,met03,met15"]


def scans(folder):
    """Each scan's arguments. The last ones read what earlier ones stored in ``folder``."""
    half, cohorts = (
        folder / "half.id",
        [folder / f"{name}.sumstats" for name in ("first", "second")],
    )
    return {
        "common": [*GENES, *TABLES],
        "rare": [*GENES, *TABLES, "--rare", "--max-maf", "0.1,0.3"],
        "summary": [*GENES, "--sumstats", "example_data/sumstats/*.glm.linear.gz"],
        "first": [*GENES, *TABLES, "--keep", half, "--variants", "--write-sumstats"],
        "second": [*GENES, *TABLES, "--remove", half, "--write-sumstats"],
        "meta": [*GENES, "--sumstats", *cohorts],
    }


def replication(folder):
    cohort = [*GENOTYPES, *TABLES, "--remove", folder / "half.id"]
    return [*cohort, "--replicate", folder / "first.loci.tsv"]


def prediction(folder):
    model = ["--model", folder / "fit.model.npz", "--keep", folder / "few.id"]
    return [*model, *GENOTYPES, *COVARIATES, "--measured", f"{PREFIX}.pheno.tsv"]


def store_scans(folder):
    """Keep the progress too, as a kill at the very end would leave it."""
    unlink = Path.unlink

    def unless_progress(path, missing_ok=False):
        if path.suffix != ".progress":
            unlink(path, missing_ok)

    with mock.patch.object(Path, "unlink", unless_progress), mock.patch.object(Spool, "remove"):
        for kind, arguments in scans(folder).items():
            run("assoc", *arguments, "--threads", 1, "--out", folder / kind)
        run("assoc", *replication(folder), "--out", folder / "replicated")
    run("assoc", *scans(folder)["common"], "--shard", "1/2", "--out", folder / "shard")


def store_models(folder):
    run("fit", *GENES, *TABLES, "--method", "auto", "--folds", 2, "--out", folder / "fit")
    run("predict", *prediction(folder), "--out", folder / "fit")
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.3, (60, 5)).astype(float)
    y = x @ rng.normal(size=(5, 3)) + rng.normal(size=(60, 3))
    short = {"n_iter": 20, "random_state": 0}
    kinds = gwas_brrr.BRRR(rank=2, **short), gwas_brrr.BRRRCV(ranks=[2], **short)
    fitted = [one.fit(x, y) for one in (*kinds, gwas_brrr.MixtureRegressor(**short))]
    stored = {"x": x[:5], "estimators": fitted, "predictions": [e.predict(x[:5]) for e in fitted]}
    (folder / "estimators.pickle").write_bytes(pickle.dumps(stored))


def main():
    folder = Path("tests/data", gwas_brrr.__version__)
    folder.mkdir()  # A release's files are never replaced.
    (folder / "surface.txt").write_text("".join(f"{line}\n" for line in surface()))
    ids = [" ".join(line.split()[:2]) for line in Path(f"{PREFIX}.fam").read_text().splitlines()]
    for name, some in (("half", ids[::2]), ("few", ids[:20])):
        (folder / f"{name}.id").write_text("".join(f"{one}\n" for one in some))
    store_scans(folder)
    store_models(folder)
    for path in [*folder.glob("*.log"), *folder.glob("*.used.id")]:
        path.unlink()


if __name__ == "__main__":
    main()
