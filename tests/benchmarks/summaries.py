"""Reading summary statistics."""

import gzip
import io
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from scipy.special import ndtr

from tests.benchmarks.bench import brrr

PANEL_SAMPLES, STUDY_SAMPLES, GENE_SNPS, SPACING = 400, 50_000, 50, 2000


def variants(n_rows, shift=0):
    """On 22 chromosomes. With another ``shift``, no place or ID is the same."""
    numbers, per_chromosome = np.arange(n_rows), -(-n_rows // 22)
    pairs = np.array(list("AGCTGATCACGTATCG")).reshape(-1, 2)[numbers % 8]
    return {
        "chromosome": 1 + numbers // per_chromosome,
        "base_pair_location": 1 + shift + SPACING * (numbers % per_chromosome),
        "rsid": pc.binary_join_element_wise("rs", pa.array(numbers * 20 + shift).cast("str"), ""),
        "effect_allele": pairs[:, 0],
        "other_allele": pairs[:, 1],
    }


def as_text(columns, has_header=False):
    buffer, header = io.BytesIO(), "\t".join(columns) + "\n"
    options = arrow_csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    arrow_csv.write_csv(pa.table(columns), buffer, options)
    return header.encode() * has_header + buffer.getvalue()


def write_panel(prefix, n_rows):
    """Simulated, without LD, and with every frequency near one half."""
    rng, table = np.random.default_rng(0), variants(n_rows)
    codes = np.array([0, 2, 2, 3], dtype=np.uint8)
    four_calls = sum(codes[np.arange(256) >> shift & 3] << shift for shift in (0, 2, 4, 6))
    calls = four_calls[rng.integers(256, size=n_rows * PANEL_SAMPLES // 4, dtype=np.uint8)]
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + calls.astype(np.uint8).tobytes())
    chrom, pos, ids, first, second = table.values()
    bim = {"c": chrom, "id": ids, "cm": 0 * pos, "pos": pos, "a": first, "b": second}
    Path(f"{prefix}.bim").write_bytes(as_text(bim))
    Path(f"{prefix}.fam").write_text("".join(f"p{i} p{i} 0 0 0 -9\n" for i in range(PANEL_SAMPLES)))


def gwas_ssf(table, shared, rng, has_header=True):
    """One null trait's results, compressed. ``shared`` correlates it with the others."""
    z = 0.6 * shared + 0.8 * rng.standard_normal(len(shared))
    se = np.round(rng.uniform(0.0062, 0.0064, len(z)), 8)
    results = {
        "beta": np.round(z * se, 8),
        "standard_error": se,
        "effect_allele_frequency": np.round(rng.uniform(0.49, 0.51, len(z)), 6),
        "p_value": np.round(2 * ndtr(-np.abs(z)), 9),
        "n": np.full(len(z), STUDY_SAMPLES),
    }
    return gzip.compress(as_text(table | results, has_header), 1)


def sumstats(bench, n_files=100, n_rows=1_000_000):
    """Scan 100 compressed files of a million rows; then two, with and without ten times as many
    rows that the panel lacks."""
    folder, rng = bench.folder / f"sumstats_{n_files}_{n_rows}", np.random.default_rng(1)
    if not (folder / "panel.fam").exists():
        folder.mkdir(exist_ok=True)
        table, shared = variants(n_rows), rng.standard_normal(n_rows)
        for trait in range(n_files):
            (folder / f"trait{trait}.tsv.gz").write_bytes(gwas_ssf(table, shared, rng))
        absent = b"".join(gwas_ssf(variants(n_rows, n), shared, rng, False) for n in range(1, 11))
        for trait in range(2):
            own = (folder / f"trait{trait}.tsv.gz").read_bytes()
            (folder / f"long{trait}.tsv.gz").write_bytes(own + absent)
        write_panel(folder / "panel", n_rows)

    def scan(pattern):
        inputs = ["--sumstats", folder / pattern, "--bfile", folder / "panel"]
        running = ["--threads", 2, "--quiet", "--out", folder / "out"]
        return brrr("assoc", *inputs, "--tile-kb", GENE_SNPS * SPACING / 1000, *running).figures()

    yield f"2 files of {n_rows:,} rows", scan("trait[01].tsv.gz")
    yield f"the same with {10 * n_rows:,} more rows each, not in the panel", scan("long*.tsv.gz")
    yield f"{n_files} files of {n_rows:,} rows, all in the panel", scan("trait*.tsv.gz")


def meta_analysis(bench, n_cohorts=3, n_traits=100, n_rows=1_000_000):
    """Combine three cohorts, each with 100 compressed files of a million rows."""
    folder, rng = bench.folder / f"meta_{n_cohorts}_{n_traits}_{n_rows}", np.random.default_rng(2)
    if not (folder / "panel.fam").exists():
        folder.mkdir(exist_ok=True)
        table, lines = variants(n_rows), ["cohort trait file\n"]
        for cohort in range(n_cohorts):
            shared = rng.standard_normal(n_rows)
            for trait in range(n_traits):
                name = f"c{cohort}_trait{trait}.tsv.gz"
                (folder / name).write_bytes(gwas_ssf(table, shared, rng))
                lines.append(f"c{cohort} trait{trait} {name}\n")
        (folder / "cohorts.txt").write_text("".join(lines))
        write_panel(folder / "panel", n_rows)
    inputs = ["--sumstats", folder / "cohorts.txt", "--bfile", folder / "panel"]
    running = ["--threads", 2, "--quiet", "--out", folder / "out"]
    cost = brrr("assoc", *inputs, "--tile-kb", GENE_SNPS * SPACING / 1000, *running)
    yield f"{n_cohorts} cohorts of {n_traits} files of {n_rows:,} rows", cost.figures()
