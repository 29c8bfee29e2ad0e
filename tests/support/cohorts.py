"""Cohorts for meta-analyses: plain regressions, as tables or as a folder of summary files."""

import numpy as np
import pandas as pd

from gwas_brrr.io.sumstats.folder import FolderDescription, FolderTrait, write_description
from tests.support.summaries import t_statistics


def cohort_tables(counts, traits, variants, names=None, rows=np.s_[:]):
    """Regress each trait on each SNP. The tables, by trait, are in GWAS-SSF and hold ``rows``."""
    names = names or [f"t{k}" for k in range(traits.shape[1])]
    counts, variants, n = counts[:, rows], variants.iloc[rows], len(counts)
    t = t_statistics(counts, traits)
    se = traits.std(axis=0) / counts.std(axis=0)[:, None] / np.sqrt(n - 2 + t**2)
    headings = {"chrom": "chromosome", "pos": "base_pair_location", "id": "rsid"}
    places = variants.rename(columns=headings).reset_index(drop=True)
    places = places.assign(effect_allele_frequency=counts.mean(axis=0) / 2, n=n)
    return {
        name: places.assign(beta=t[:, k] * se[:, k], standard_error=se[:, k])
        for k, name in enumerate(names)
    }


def write_folder(folder, tables, traits, **facts):
    """Write the tables with the exact correlation of ``traits``, as --write-sumstats would."""
    folder.mkdir(parents=True)
    described = []
    for (name, table), values in zip(tables.items(), traits.T, strict=True):
        table.to_csv(folder / f"{name}.tsv", sep="\t", index=False, float_format="%.8g")
        facts_of_trait = {"n_samples": len(values), "units": "raw", "sd": float(values.std())}
        described.append(FolderTrait(name=name, file=f"{name}.tsv", **facts_of_trait))
    correlation = pd.DataFrame(np.atleast_2d(np.corrcoef(traits.T)), list(tables), list(tables))
    description = FolderDescription(traits=tuple(described), n_samples=len(traits), **facts)
    write_description(folder, description, correlation)
    return folder
