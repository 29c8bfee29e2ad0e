"""Output by variant is the same from threads, forks, Dask, shards and resumed runs."""

import gzip
import json
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from gwas_brrr.io import bgzf
from gwas_brrr.results.streamed import OutputKind, row_files
from gwas_brrr.results.variants import PLOT_BINS, VariantsKind, VariantSummary
from gwas_brrr.running.forks import can_fork
from gwas_brrr.running.journal import Journal
from gwas_brrr.running.spool import Spool
from tests.support.cli import run
from tests.support.data import factor_traits, linked_counts, read_tsv, write_plink, write_samples

ROWS = ".variants.tsv.gz"


@pytest.fixture(scope="module", autouse=True)
def small_tasks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gwas_brrr.assoc.scan._TASK_REGIONS", 3)
        patch.setattr("gwas_brrr.assoc.streaming._RUN_VARIANTS", 32)
        yield


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The flags of a scan of 600 SNPs on three chromosomes, in genes that overlap."""
    folder, rng = tmp_path_factory.mktemp("streaming"), np.random.default_rng(1)
    counts, chroms = linked_counts(rng, 150, 600), np.repeat(["1", "2", "10"], 200)
    write_plink(folder / "g", counts, chroms, np.tile(np.arange(1, 201) * 100, 3))
    write_samples(folder / "y.tsv", factor_traits(rng, 150, 4, signal=1.5 * counts[:, 250]))
    spans = [(c, n, 3000 * n + 1, 3000 * n + 4500) for c in (1, 2, 10) for n in range(7)]
    (folder / "genes.txt").write_text("".join(f"{c} {a} {b} G{c}_{n}\n" for c, n, a, b in spans))
    files = [
        "--bfile",
        folder / "g",
        "--pheno",
        folder / "y.tsv",
        "--regions",
        folder / "genes.txt",
    ]
    quick = ["--permutations", 0, "--chains", 1, "--iterations", 20]
    return ["assoc", *files, *quick, "--no-report", "--threads", 1]


@pytest.fixture(scope="module")
def whole(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole") / "scan"
    run(*study, "--variants", "--out", out)
    return out


def packed(prefix):
    return Path(f"{prefix}{ROWS}").read_bytes()


def facts(prefix):
    return json.loads(Path(f"{prefix}.assoc.json").read_text())["streamed"]["--variants"][1]


def merge(folder, *names, status=0):
    words = [name if name.startswith("--") else folder / f"{name}.assoc.tsv" for name in names]
    return run("merge", *words, "--no-report", "--out", folder / "m", status=status)


def assert_same_rows(ours, expected):
    assert gzip.decompress(packed(ours)) == gzip.decompress(packed(expected))


def test_the_file_is_bgzf_and_nothing_else_is_left(whole):
    assert read_tsv(f"{whole}{ROWS}")["rsid"].tolist() == [f"rs{j}" for j in range(600)]
    assert not [path for path in whole.parent.iterdir() if "progress" in path.name]
    # The SAM specification's marker for the end of a file.
    assert packed(whole).hex().endswith("1f8b08040000000000ff0600424302001b0003000000000000000000")


def test_shards_merge_with_their_plot_and_from_scan_keeps_both(study, whole, tmp_path):
    for number in (1, 2, 3, 4):
        run(*study, "--variants", "--shard", f"{number}/4", "--out", tmp_path / f"s{number}")
    merge(tmp_path, "s3", "s1", "s4", "s2")
    assert_same_rows(tmp_path / "m", whole)
    assert facts(tmp_path / "m") == facts(whole)
    again = [*study, "--from-scan", tmp_path / "m.assoc.tsv", "--out", tmp_path / "final"]
    assert "is copied" in run(*again, "--variants")
    assert_same_rows(tmp_path / "final", whole)
    assert facts(tmp_path / "final") == facts(whole)
    assert "is not copied" in run(*again)
    assert not Path(f"{tmp_path}/final{ROWS}").exists()
    lacking = ["--from-scan", tmp_path / "final.assoc.tsv", "--out", tmp_path / "none"]
    assert "scanned without --variants" in run(*study, *lacking, "--variants", status=2)


@pytest.mark.slow
def test_chromosomes_merge_in_genome_order_unless_a_part_is_wrong(study, whole, tmp_path):
    run(*study, "--variants", "--chr", "1,10", "--out", tmp_path / "a")
    run(*study, "--chr", "2", "--out", tmp_path / "b")
    assert "Repeat that scan with --variants" in merge(tmp_path, "a", "b", status=2)
    assert f"No {ROWS} is written" in merge(tmp_path, "a", "b", "--allow-missing")
    run(*study, "--variants", "--chr", "2", "--out", tmp_path / "b")
    merge(tmp_path, "b", "a")
    assert_same_rows(tmp_path / "m", whole)
    path, good = Path(f"{tmp_path}/b{ROWS}"), packed(tmp_path / "b")
    for content in (good[:-40], packed(tmp_path / "a"), gzip.compress(gzip.decompress(good)), b""):
        path.write_bytes(content)
        assert "is not the file that its scan wrote" in merge(tmp_path, "a", "b", status=2)
    path.unlink()
    assert "is missing" in merge(tmp_path, "a", "b", status=2)
    assert_same_rows(tmp_path / "m", whole)


@pytest.mark.slow
def test_scans_of_overlapping_genes_merge_with_each_variant_once(study, tmp_path):
    for name, genes in (("a", "G2_0,G2_2"), ("b", "G2_1"), ("all", "G2_0,G2_1,G2_2")):
        run(*study, "--variants", "--gene", genes, "--out", tmp_path / name)
    assert "30 rows" in merge(tmp_path, "a", "b")
    assert read_tsv(f"{tmp_path}/m{ROWS}")["rsid"].tolist() == [f"rs{j}" for j in range(200, 305)]
    for count in ("n_rows", "n_genome_wide"):
        assert facts(tmp_path / "m")[count] == facts(tmp_path / "all")[count] > 0


def stopped(monkeypatch, n_tasks, *arguments):
    """Run until so many tasks are saved, and fail as on a full disk."""
    record, saved = Journal.record, []

    def failing(journal, result):
        if len(saved) == n_tasks:
            raise OSError(28, "No space left on device")
        saved.append(record(journal, result))

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "record", failing)
        patch.setattr("gwas_brrr.running.execution.as_finished", in_turn)
        run(*arguments, status=1)


def in_turn(work, tasks, threads):
    """Leave no thread behind, as a killed process does not."""
    yield from enumerate(map(work, tasks))


@pytest.mark.parametrize("harm", ["none", "torn", "flipped", "removed", "no flag"])
def test_a_stopped_run_resumes_to_the_same_bytes(study, whole, tmp_path, monkeypatch, harm):
    out, spool = ["--out", tmp_path / "r"], tmp_path / "r.assoc.progress.rows"
    stopped(monkeypatch, 3, *study, *out, *([] if harm == "no flag" else ["--variants"]))
    assert not Path(f"{tmp_path}/r{ROWS}").exists()
    for path in spool.glob("*"):
        content = bytearray(path.read_bytes())
        content[100] ^= harm == "flipped"
        path.write_bytes(content[: len(content) // 3] if harm == "torn" else content)
    if harm == "removed":
        shutil.rmtree(spool)
    stopped(monkeypatch, 2, *study, *out, "--variants", "--resume")
    run(*study, *out, "--variants", "--resume")
    assert ("done again" in (tmp_path / "r.log").read_text()) == (harm != "none")
    assert packed(tmp_path / "r") == packed(whole)
    assert (tmp_path / "r.assoc.tsv").read_bytes() == Path(f"{whole}.assoc.tsv").read_bytes()
    assert not spool.exists()


@pytest.mark.parametrize("forks", [False, True])
def test_threads_and_forks_give_the_same_bytes(study, whole, tmp_path, monkeypatch, forks):
    if forks and not can_fork():
        pytest.skip("only Linux forks")
    monkeypatch.setattr("gwas_brrr.running.execution.FEW_TASKS", 1 if forks else 1000)
    run(*study[:-2], "--variants", "--threads", 3, "--out", tmp_path / "t")
    assert packed(tmp_path / "t") == packed(whole)


@pytest.mark.slow
def test_dask_workers_hand_over_a_chromosomes_rows_piece_by_piece(study, tmp_path, monkeypatch):
    """The workers cannot see the relative --out, and with LOCO a task is a whole chromosome."""
    distributed = pytest.importorskip("distributed")
    scan = [*study, "--variants", "--kinship", "auto"]
    run(*scan, "--out", tmp_path / "near")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    put, spans = Spool.put, []

    def counted(spool, stream, start, stop, content):
        spans.append(stop - start)
        put(spool, stream, start, stop, content)

    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(Spool, "put", counted)
        run(*scan, "--scheduler", cluster.scheduler_address, "--out", "far")
    assert packed(tmp_path / "far") == packed(tmp_path / "near")
    assert (sum(spans), max(spans) <= 32) == (600, True)


@pytest.mark.slow
def test_summary_files_are_the_same_after_a_stop_from_forks_and_from_dask(
    study, tmp_path, monkeypatch
):
    """Under LOCO the null correlation, too, is summed from the pieces."""
    distributed = pytest.importorskip("distributed")
    scan = [*study[:-2], "--write-sumstats", "--kinship", "auto", "--threads"]

    def folder(name):
        paths = (tmp_path / f"{name}.sumstats").iterdir()
        return {path.name: path.read_bytes() for path in paths if path.suffix != ".yaml"}

    run(*scan, 1, "--out", tmp_path / "near")
    stopped(monkeypatch, 1, *scan, 1, "--out", tmp_path / "resumed")
    assert not (tmp_path / "resumed.sumstats").exists()
    monkeypatch.setattr("gwas_brrr.running.execution.FEW_TASKS", 1)
    run(*scan, 2, "--resume", "--out", tmp_path / "resumed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=1, protocol="tcp", **options) as cluster:
        run(*scan, 1, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "far")
    assert len(folder("near")) == 6
    assert folder("resumed") == folder("near") == folder("far")


@pytest.mark.slow
def test_the_report_draws_the_variants(whole, tmp_path):
    printed = run("merge", f"{whole}.assoc.tsv", "--figures", "png", "--out", tmp_path / "m")
    assert "could not be written" not in printed
    assert "Each of 600 variants alone" in (tmp_path / "m.html").read_text(encoding="utf-8")
    assert (tmp_path / "m.figures/manhattan_variants.png").exists()


def test_the_plot_keeps_every_peak_in_bounded_space():
    rng, parts, exact = np.random.default_rng(2), [], {}
    for chrom in "123":
        positions, heights = np.sort(rng.integers(1, 10**8, 50_000)), rng.exponential(0.43, 50_000)
        heights[777] = 5012.5 / int(chrom)
        (part := VariantSummary(shift=14)).add_points(chrom, positions, heights)
        part.peaks[chrom] = exact[chrom] = heights[777], int(positions[777]), "rs777"
        parts.append(part.to_json())
    joined = VariantsKind().joined(parts)
    assert joined == VariantsKind().joined(parts[::-1])
    assert PLOT_BINS / 3 < sum(map(len, joined["grid"].values())) <= PLOT_BINS + 3
    tops = VariantSummary.from_json(joined).points().nlargest(3, "height")
    for chrom, position, height in tops.itertuples(index=False):
        assert height == pytest.approx(exact[chrom][0], rel=0.01)
        assert abs(position - exact[chrom][1]) < 3e8 / PLOT_BINS


class Folder(OutputKind):
    flag, suffix, is_folder = "--folder", ".folder", True

    def joined(self, facts):
        return None


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limit")
def test_many_files_need_neither_handles_nor_memory_for_their_rows(tmp_path, monkeypatch):
    import resource

    monkeypatch.setattr("gwas_brrr.results.streamed._BUFFER_BYTES", 2**20)
    monkeypatch.setattr("os.fsync", lambda _: None)
    names, line = (
        [f"{number}.gz" for number in range(600)],
        np.random.default_rng(3).bytes(1000).hex(),
    )
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    tracemalloc.start()
    try:
        with row_files(Folder(), tmp_path / "out", names) as files:
            for number in range(20 * 600):
                files.append(number % 600, bgzf.compress(f"{line}\n".encode()))
            # Only the blocks count: Python's table of interned names can grow by megabytes.
            blocks = tracemalloc.Filter(True, bgzf.__file__)
            held = tracemalloc.take_snapshot().filter_traces([blocks]).traces
            files.close()
            assert not (tmp_path / "out").exists()
    finally:
        tracemalloc.stop()
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    written = sum(path.stat().st_size for path in tmp_path.glob("out/*"))
    assert 0 < sum(block.size for block in held) < written / 4
    assert gzip.decompress((tmp_path / "out/599.gz").read_bytes()).decode() == f"{line}\n" * 20


def test_htslib_reads_blocks_with_lines_of_any_length(tmp_path):
    bcftools = shutil.which("bcftools") or pytest.skip("bcftools is not on PATH")
    head = "##fileformat=VCFv4.2\n##contig=<ID=1>\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n"
    lines = [f"1\t{n}\t.\tA\t{'C' * (150_000 if n == 9 else 1)}\t.\t.\t.\n" for n in range(1, 9000)]
    path = tmp_path / "v.vcf.gz"
    path.write_bytes(bgzf.compress("".join([head, *lines]).encode()) + bgzf.END)
    subprocess.run([bcftools, "index", path], check=True)
    view = [bcftools, "view", "-H", "-r", "1:9,1:8000", path]
    assert (
        subprocess.run(view, check=True, capture_output=True, text=True).stdout
        == lines[8] + lines[7999]
    )
