"""Summary statistics for tests: plain regressions, in each program's layout."""

import gzip

import numpy as np
import pandas as pd
from scipy import stats

OTHER_STRAND = str.maketrans("ACGT", "TGCA")


def t_statistics(counts, traits):
    """Of each SNP, (N, P), on each trait, (N, K), by least squares: (P, K)."""
    x, y = counts - counts.mean(axis=0), traits - traits.mean(axis=0)
    r = x.T @ y / np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(y, axis=0))
    return r * np.sqrt((len(x) - 2) / (1 - r**2))


def gwas(counts, trait, variants):
    """One trait's results; ``variants`` has chrom, id, pos, effect_allele and other_allele."""
    n, t = len(counts), t_statistics(counts, trait[:, None])[:, 0]
    se = trait.std() / counts.std(axis=0) / np.sqrt(n - 2 + t**2)
    p = 2 * stats.t.sf(np.abs(t), n - 2)
    table = variants.rename(columns={"effect_allele": "a1", "other_allele": "a2"})
    return table.assign(beta=t * se, se=se, p=p, f=counts.mean(axis=0) / 2, n=n)


def swapped(table, which):
    """The same results, for the other allele in these rows."""
    other = table.assign(a1=table["a2"], a2=table["a1"], beta=-table["beta"], f=1 - table["f"])
    return table.where(np.broadcast_to(~np.asarray(which)[:, None], table.shape), other)


# Each header, with the result that goes under it. Columns of decoys hold the opposite sign.
LAYOUTS = {
    "plink2": "#CHROM=chrom POS=pos ID=id REF=first ALT=second A1=a1 TEST=add OBS_CT=n BETA=beta "
    "SE=se T_STAT=t P=p",
    "plink2_logistic": "ID=id #CHROM=chrom POS=pos A1=a1 OMITTED=a2 OBS_CT=n OR=odds "
    "LOG(OR)_SE=se LOG10_P=log10p",
    "plink1": "CHR=chrom SNP=id BP=pos A1=a1 TEST=add NMISS=n BETA=beta STAT=t P=p",
    "regenie": "CHROM=chrom GENPOS=pos ID=id ALLELE0=a2 ALLELE1=a1 A1FREQ=f N=n TEST=add BETA=beta "
    "SE=se CHISQ=chisq LOG10P=log10p EXTRA=na",
    "bolt": "SNP=id CHR=chrom BP=pos GENPOS=f ALLELE1=a1 ALLELE0=a2 A1FREQ=f BETA=beta SE=se "
    "P_BOLT_LMM_INF=p",
    "gemma": "chr=chrom rs=id ps=pos allele1=a1 allele0=a2 af=f beta=beta se=se p_wald=p",
    "saige": "CHR=chrom POS=pos MarkerID=id Allele1=a2 Allele2=a1 AF_Allele2=f BETA=beta SE=se "
    "Tstat=decoy p.value=p N=n",
    "fastgwa": "CHR=chrom SNP=id POS=pos A1=a1 A2=a2 N=n AF1=f BETA=beta SE=se P=p",
    "gcta": "SNP=id A1=a1 A2=a2 freq=f b=beta se=se p=p N=n",
    "ldsc": "SNP=id A1=a1 A2=a2 Z=t N=n",
    "metal_z": "MarkerName=id Allele1=low1 Allele2=low2 Weight=n Zscore=t P-value=p",
    "metal_se": "MarkerName=place Allele1=low1 Allele2=low2 Effect=beta StdErr=se P-value=p",
    "ssf": "chromosome=chrom base_pair_location=pos effect_allele=a1 other_allele=a2 "
    "odds_ratio=odds standard_error=se effect_allele_frequency=f neg_log_10_p_value=log10p rsid=id",
    "old_harmonised": "hm_rsid=id hm_chrom=chrom hm_pos=pos hm_other_allele=a2 hm_effect_allele=a1 "
    "hm_beta=beta hm_odds_ratio=na chromosome=chrom base_pair_location=pos effect_allele=a2 "
    "other_allele=a1 p_value=p beta=decoy standard_error=se",
    "finngen": "#chrom=chrom pos=pos ref=a2 alt=a1 rsids=id pval=p mlogp=log10p beta=beta "
    "sebeta=se af_alt=f",
    "vcf": "#CHROM=chrom POS=pos ID=id REF=a2 ALT=a1 QUAL=na FILTER=na INFO=na FORMAT=keys "
    "STUDY=values",
}


def as_format(table, name):
    t, log10p = table["beta"] / table["se"], -np.log10(table["p"].clip(1e-320))
    fields = (table["beta"], table["se"], log10p, table["n"])
    cells = table.assign(
        t=t,
        chisq=t**2,
        log10p=log10p,
        odds=np.exp(table["beta"]),
        decoy=-table["beta"],
        first=np.minimum(*table[["a1", "a2"]].to_numpy(object).T),
        second=np.maximum(*table[["a1", "a2"]].to_numpy(object).T),
        low1=table["a1"].str.lower(),
        low2=table["a2"].str.lower(),
        place=[f"{chrom}:{pos}" for chrom, pos in zip(table["chrom"], table["pos"], strict=True)],
        add="ADD",
        na=np.nan,
        keys="ES:SE:LP:SS",
        values=[":".join(f"{value:.9g}" for value in row) for row in zip(*fields, strict=True)],
    )
    pairs = (pair.split("=") for pair in LAYOUTS[name].split())
    result = pd.DataFrame({heading: cells[source] for heading, source in pairs})
    if "TEST" in result:
        covariate = result.assign(TEST="AGE", BETA=-result["BETA"])
        result = pd.concat([covariate, result]).sort_index(kind="stable")
    return result


def write_gwas(path, table, name="fastgwa"):
    """Compressed if ``path`` ends in .gz."""
    result = as_format(table, name)
    if name == "plink1":
        text = result.to_string(index=False, float_format="%.9g") + "\n"
    else:
        delimiter, ending = " " if name == "regenie" else "\t", "\r\n" if name == "ssf" else "\n"
        text = result.to_csv(
            sep=delimiter, index=False, na_rep="NA", float_format="%.9g", lineterminator=ending
        )
    data = ("##fileformat=VCFv4.2\n" * (name == "vcf") + text).encode()
    path.write_bytes(gzip.compress(data, 1) if path.suffix == ".gz" else data)
    return path


def z_frame(z, variants):
    """The table of z-scores that ``scan_summary`` takes, for traits t0, t1, ..."""
    scores = pd.DataFrame(z, columns=[f"t{k}" for k in range(z.shape[1])])
    return pd.concat([variants.reset_index(drop=True), scores], axis=1)


def named(matrix):
    names = [f"t{k}" for k in range(len(matrix))]
    return pd.DataFrame(matrix, names, names)


def chance_z(rng, counts, covariance, block=100):
    """Null z-scores, (P, K), with the LD of ``counts``, (N, P), within blocks of SNPs."""
    x = (counts - counts.mean(axis=0)).astype(np.float32).T
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    shape = len(counts), len(covariance)
    parts = [
        x[start : start + block] @ rng.standard_normal(shape, dtype=np.float32)
        for start in range(0, len(x), block)
    ]
    return np.vstack(parts) @ np.linalg.cholesky(covariance).T


def meta_analysis(rng, panel, correlation, weights, has_snp, n_samples=40_000):
    """Null results of a meta-analysis by inverse variance, with the true share of each z-score.

    Cohort c has the share ``weights[c]`` of the samples, and ``has_snp[c]`` is (SNPs, traits). The
    tables are by trait, in METAL's layout, which has no N.
    """
    shares = np.tensordot(weights, has_snp, 1)
    draws = rng.standard_normal(has_snp.shape) @ np.linalg.cholesky(correlation).T
    z = np.tensordot(np.sqrt(weights), has_snp * draws, 1) / np.sqrt(shares)
    f = np.asarray(panel).mean(axis=0, dtype=float) / 2
    scales = rng.uniform(0.7, 1.4, len(correlation))
    se = scales / np.sqrt(2 * (f * (1 - f))[:, None] * n_samples * shares)
    names = {"id": "MarkerName", "effect_allele": "Allele1", "other_allele": "Allele2"}
    variants = panel.variants[list(names)].rename(columns=names).assign(Freq1=f)
    columns = {"Effect": z * se, "StdErr": se, "P-value": 2 * stats.norm.sf(np.abs(z))}
    tables = {
        f"t{k}": variants.assign(**{name: cells[:, k] for name, cells in columns.items()})
        for k in range(len(correlation))
    }
    return tables, shares
