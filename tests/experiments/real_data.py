"""What the scans find in the real data sets: ``python -m tests.experiments.real_data``."""

import pandas as pd

import gwas_brrr
from gwas_brrr.results.inflation import inflation_factor
from gwas_brrr.stats.registry import COMMON_P_VALUES
from tests.support.paths import SHARED

DATA = SHARED / "data"


def mice(**more):
    files = [DATA / "mice" / name for name in ("geno", "pheno.tsv", "covar.tsv")]
    options = {"covar": files[2], "kinship": "auto", "tile_kb": 2000, "permutations": 0}
    return gwas_brrr.scan_signals(*files[:2], **options, **more)


def mice_uncorrected():
    return mice(ignore_shared_environment=True)


def arabidopsis():
    files = [DATA / "arabidopsis" / name for name in ("geno", "pheno.tsv")]
    return gwas_brrr.scan_signals(*files, tile_kb=10_000, permutations=0)


def smim1():
    z, ld, covariance = (
        pd.read_csv(DATA / f"smim1/{name}.tsv.gz", sep="\t", index_col=0)
        for name in ("z", "ld", "trait_covariance")
    )
    return gwas_brrr.scan_signals(ld, sumstats=z, trait_correlation=covariance, sample_size=43_000)


def height():
    return gwas_brrr.scan_signals(
        DATA / "eur_chr22/geno",
        sumstats=DATA / "eur_chr22/height.fastGWA.gz",
        regions=DATA / "human_ld/glist-hg19",
        flank_kb=20,
        chr=22,
    )


def describe(found):
    tested = found.table[found.table["status"] == "ok"]
    counts = {
        test: int((tested[f"p_{test}"] < 0.05 / len(tested)).sum()) for test in COMMON_P_VALUES
    }
    print(f"Significant of {len(tested):,} regions: {counts}")
    print(f"Inflation {inflation_factor(tested['p_omnibus']):.1f}; {len(found.signals)} signals:")
    scores = tested.drop_duplicates("region").set_index("region")[["p_brrr", "lm_min_p"]]
    columns = ["lead_region", "lead_snp", "p_omnibus", "credible_snps", "top_traits"]
    print(found.signals[columns].head(4).join(scores, "lead_region").to_string(max_colwidth=40))


if __name__ == "__main__":
    for study in (mice, mice_uncorrected, arabidopsis, smim1, height):
        print(f"\n{study.__name__}")
        describe(study())
