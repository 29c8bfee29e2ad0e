"""One small simulated cohort with its GWAS results."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gwas_brrr
from tests.support.data import factor_traits, linked_counts, write_plink
from tests.support.summaries import gwas, named, write_gwas

PAIRS = ["AG", "CT", "GA", "TC", "AC", "GT", "AT", "CG"]


@dataclass(frozen=True)
class Cohort:
    counts: np.ndarray
    traits: np.ndarray
    panel: Path
    variants: pd.DataFrame
    regions: pd.DataFrame
    causal = 410

    def results(self, trait):
        return gwas(self.counts, self.traits[:, trait], self.variants)

    def write(self, folder, n_traits=3, change=lambda table: table, name="fastgwa"):
        """``change`` alters the first trait's results."""
        tables = [change(self.results(0)), *map(self.results, range(1, n_traits))]
        names = [name] + ["fastgwa"] * (n_traits - 1)
        return [write_gwas(folder / f"t{k}.tsv", tables[k], names[k]) for k in range(n_traits)]

    @property
    def correlation(self):
        return named(np.corrcoef(self.traits.T))

    def scan(self, sumstats, **options):
        options = {"regions": self.regions, "threads": 1} | options
        return gwas_brrr.scan_signals(self.panel, sumstats=sumstats, **options)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """600 samples, 16 traits, and 1,200 SNPs in 60 genes on two chromosomes; one SNP is causal."""
    rng = np.random.default_rng(0)
    counts = linked_counts(rng, 600, 1200, 0.7)
    traits = factor_traits(rng, 600, 16, signal=0.6 * counts[:, Cohort.causal])
    positions = np.arange(1200) % 600 * 5000 + 1000
    chroms, alleles = ["1"] * 600 + ["2"] * 600, rng.choice(PAIRS, 1200).tolist()
    prefix = tmp_path_factory.mktemp("cohort") / "panel"
    write_plink(prefix, counts, chroms, positions, alleles=alleles)
    starts = positions[::20]
    regions = pd.DataFrame(
        {"chrom": chroms[::20], "start": starts, "end": starts + 95_000, "region": range(60)}
    ).assign(region=lambda table: "G" + table["region"].astype(str))
    regions.to_csv(f"{prefix}.genes.txt", sep="\t", header=False, index=False)
    return Cohort(counts, traits, prefix, gwas_brrr.read_plink(prefix).variants, regions)
