"""Cohorts for meta-analyses: plain regressions, as tables or as a folder of summary files."""

import numpy as np
import pandas as pd

from gwas_brrr.io.sumstats.folder import FolderDescription, FolderTrait, write_description
from gwas_brrr.sources.meta import meta_sources, with_own_ld
from gwas_brrr.sumstats.matching import MatchedSummaries
from gwas_brrr.sumstats.meta.cohort import Cohort, floor_of
from gwas_brrr.sumstats.meta.combining import aligned, combined_summaries
from gwas_brrr.sumstats.meta.store import EstimateStore
from gwas_brrr.sumstats.null import ENDLESS, summary_null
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


def matched_cohort(name, counts, traits, has, panel, is_exact=True, is_in_sample=False):
    """Regress the traits, (N, K), on the SNPs, and keep the results in ``has``, (V, K).

    It is what reading the cohort's folder would give, or its files unless it ``is_exact``.
    """
    own = np.flatnonzero(has.any(axis=0))
    names, traits, n = [f"t{k}" for k in own], traits[:, own], len(counts)
    spread, frequencies = counts.std(axis=0), counts.mean(axis=0, dtype=float) / 2
    has = has[:, own] & (spread > 0)[:, None]
    with np.errstate(all="ignore"):
        t = np.nan_to_num(t_statistics(counts, traits.astype(np.float32))) * has
        se = traits.std(axis=0) / spread[:, None] / np.sqrt(n - 2 + t**2)
    store = EstimateStore(*has.shape[::-1])
    for k, rows in enumerate(map(np.flatnonzero, has.T)):
        cells = t[rows, k] * se[rows, k], se[rows, k], np.full(len(rows), n), frequencies[rows]
        store.add(k, rows, np.column_stack(cells))
    z, shares = (t * np.sqrt((n - 1) / (n - 2 + t**2))).T, 100 * has.T.astype(np.uint8)
    sizes, listed = np.full(len(own), float(n)), panel.read(np.arange(len(has)), False)
    in_panel = np.zeros(len(has))
    in_panel[listed.variants] = listed.means / 2
    summaries = MatchedSummaries(
        tuple(names), z, shares, sizes, n, in_panel, has_own_correlation=is_exact
    )
    given = pd.DataFrame(np.corrcoef(traits.T), names, names) if is_exact else None
    described = (FolderTrait(name=t, file="", n_samples=n, units="rint", sd=1) for t in names)
    description = FolderDescription(traits=tuple(described), n_samples=n) if is_exact else None
    null = summary_null(summaries, panel, given, ENDLESS, is_in_sample, floor_of(description))
    stored, is_binary = np.arange(len(own)), np.zeros(len(own), dtype=bool)
    facts = shares, sizes, n, None, null, is_binary, description
    return Cohort(name, tuple(names), stored, store, *facts), in_panel


def meta_source(matched, panel, is_in_sample=False):
    """Combine the results of ``matched_cohort``."""
    meta = aligned([cohort for cohort, _ in matched], panel, matched[0][1])
    summaries = combined_summaries(meta)
    if is_in_sample:
        summaries = with_own_ld(meta, summaries)
    return meta_sources(meta, summaries, panel, is_in_sample, None).only
