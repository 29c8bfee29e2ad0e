"""Writing each trait's GWAS, beside plink2."""

import shutil

from tests.benchmarks.bench import process
from tests.benchmarks.findings import NO_PERMUTATIONS


def write_sumstats(bench, genes=8000):
    """100 traits x 400,000 SNPs in 4,702 samples: 40 million rows. Also a quarter of the SNPs."""
    bench.once("assoc", bench.cohort(traits=5, genes=9, missing_calls=0.01), "--write-sumstats")
    prefix, quarter = (bench.cohort(traits=100, genes=count) for count in (genes, genes // 4))
    plain = bench.run("assoc", prefix, *NO_PERMUTATIONS)
    ours = bench.run("assoc", prefix, *NO_PERMUTATIONS, "--write-sumstats")
    yield "the scan alone", plain.figures()
    yield "with --write-sumstats", ours.figures() | {"s more": ours.seconds - plain.seconds}
    small = bench.run("assoc", quarter, *NO_PERMUTATIONS, "--write-sumstats")
    yield "a quarter of the rows", small.figures()
    if shutil.which("plink2"):
        theirs = process(
            *("plink2", "--bfile", prefix, "--pheno", f"{prefix}.pheno.tsv"),
            *("--covar", f"{prefix}.covar.tsv", "--glm", "hide-covar"),
            *("--threads", 2, "--out", bench.folder / "written"),
        )
        for path in bench.folder.glob("written.*"):
            path.unlink()
        ratios = {
            "times our writing": theirs.seconds / (ours.seconds - plain.seconds),
            "times our whole run": theirs.seconds / ours.seconds,
        }
        yield "plink2 --glm, uncompressed", theirs.figures() | ratios
