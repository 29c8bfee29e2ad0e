"""Peers in prediction that run in R. conda-forge has them as r-bglr, r-rrblup and r-glmnet."""

import numpy as np
import pandas as pd

from gwas_brrr import read_plink

_FRAME = """
files <- commandArgs(TRUE)
numbers <- function(name) readBin(paste0(files[1], name), "double", 1e9)
size <- numbers(".size")
X <- matrix(numbers(".x"), size[1]); Y <- matrix(numbers(".y"), size[1]); Y[is.nan(Y)] <- NA
set.seed(1)
%s
writeBin(as.vector(predicted), paste0(files[1], ".predicted"))
"""
_EACH = "predicted <- apply(Y, 2, function(y) { known <- !is.na(y); %s })"
_BGLR = "nIter = 1500, burnIn = 500, verbose = FALSE, saveAt = files[1]"
PEERS = {
    "GBLUP (rrBLUP)": "G <- tcrossprod(X) / ncol(X)\n"
    + _EACH % "fit <- rrBLUP::mixed.solve(y, K = G); fit$u + c(fit$beta)",
    "lasso (glmnet)": _EACH
    % "predict(glmnet::cv.glmnet(X[known, ], y[known], nfolds = 5), X, s = 'lambda.min')",
    "BayesB (BGLR)": _EACH
    % (
        "eta <- list(list(X = X[known, ], model = 'BayesB'));"
        f"fit <- BGLR::BGLR(y[known], ETA = eta, {_BGLR}); fit$mu + X %*% fit$ETA[[1]]$b"
    ),
    "multi-trait GBLUP (BGLR)": "G <- tcrossprod(X) / ncol(X)\n"
    "G <- G / mean(diag(G)); eta <- list(list(K = G, model = 'RKHS')); Z <- scale(Y)\n"
    f"fit <- BGLR::Multitrait(Z, ETA = eta, {_BGLR})\n"
    "predicted <- t(t(fit$ETAHat) * attr(Z, 'scaled:scale') + attr(Z, 'scaled:center'))",
}


def read_split(folder):
    """Return the genotypes, the traits by IID in their order, and who is in ``train.id``."""
    genotypes = read_plink(folder / "geno")
    table = pd.read_csv(folder / "pheno.tsv", sep="\t", dtype={"IID": str})
    traits = table.drop(columns="FID").set_index("IID").reindex(genotypes.samples["iid"])
    trained = pd.read_csv(folder / "train.id", sep=r"\s+", header=None, dtype=str).iloc[:, -1]
    return genotypes, traits, traits.index.isin(trained)


def peer_command(name, folder, prefix):
    """Write a peer's inputs without the test samples' traits, and return the command to run it."""
    genotypes, traits, is_trained = read_split(folder)
    x = np.asarray(genotypes, dtype=float)
    np.nan_to_num(x - np.nanmean(x, axis=0)).T.tofile(f"{prefix}.x")
    np.where(is_trained[:, None], traits, np.nan).T.tofile(f"{prefix}.y")
    np.array(x.shape, dtype=float).tofile(f"{prefix}.size")
    prefix.with_suffix(".R").write_text(_FRAME % PEERS[name])
    return ["Rscript", prefix.with_suffix(".R"), prefix]
