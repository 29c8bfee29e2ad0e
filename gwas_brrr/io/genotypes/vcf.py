"""Read genotypes and dosages from VCF and BCF files.

A first pass lists and checks the variants. A file with an index is then read by region. One
without is converted in that pass, to a compressed block of dosages for each variant.
"""

import logging
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, Any

import numpy as np
import zstandard

from gwas_brrr.arrays import Bools, Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.genotypes.cache import Contents, prepared
from gwas_brrr.io.genotypes.handles import read_spans
from gwas_brrr.io.genotypes.plink_text import sample_frame, variant_frame
from gwas_brrr.io.genotypes.vcf_records import (
    HALF_CALL,
    Site,
    check_lines,
    checked_records,
    dosages,
    open_vcf,
    records,
    stated_info,
    without_leading_phase,
)

log = logging.getLogger(__name__)

_LONGEST_SKIP = 32  # records; a judgement: reading them against a search through the index
_NOTES = {
    "DS": "are read as dosages (DS)",
    "HDS": "are read as dosages (HDS)",
    "GP": "are read as dosages (GP)",
    "GT": "are read as calls (GT)",
    "": "have neither calls nor dosages",
    "ploidy": "have haploid or polyploid samples, which count from 0 to 2 like the rest",
    "half": "have half calls such as ./1, which are missing, but --rare counts the called allele",
    "marks": "also list * or <NON_REF>, which count as not ALT",
    "filter": "failed their FILTER, and are used like the rest",
}


def vcf_genotypes(path: Path) -> Genotypes:
    """Open a VCF or BCF file as dosages of ALT. A multiallelic variant reads as missing."""
    has_index = any(Path(f"{path}{suffix}").is_file() for suffix in (".tbi", ".csi"))
    kind = "list of variants" if has_index else "converted copy"
    copy, contents = prepared(path, kind, lambda file: _first_pass(path, file, has_index))
    counts = contents["counts"]
    if notes := [f"{counts[key]:,} {note}" for key, note in _NOTES.items() if counts.get(key)]:
        log.info("%s: of the variants with two alleles, %s.", path, "; ".join(notes))
    is_converted = len(contents["bounds"]) > 1
    return _Converted(path, contents, copy) if is_converted else _Indexed(path, contents)


def _first_pass(path: Path, copy: IO[bytes], has_index: bool) -> Contents:
    """List and check all variants, as reading by region misses faults.

    They are converted into ``copy``, unless htslib can read them through an index.
    """
    with ExitStack() as stack:
        reader = stack.enter_context(closing(open_vcf(path)))
        if not reader.samples:
            raise InputError(f"{path} has no samples. Give a file with their genotypes.")
        if (lines := check_lines(path)).has_leading_phase:
            text = stack.enter_context(without_leading_phase(path))
            reader, has_index = stack.enter_context(closing(open_vcf(path, text))), False
        found = checked_records(path, reader, lines)
        return _listed(path, list(reader.samples), found, None if has_index else copy)


def _listed(path: Path, iids: list[str], found: Iterator[Any], copy: IO[bytes] | None) -> Contents:
    sites, scores, marked, vague = [], [], [], set()
    bounds, counts, haploids = [0], Counter[str](), dict[str, Bools]()
    packer = zstandard.ZstdCompressor(level=1, write_checksum=True)
    for row, record in enumerate(found):
        read, site = dosages(path, record, len(iids)), Site.of(record)
        sites.append(site)
        scores.append(stated_info(record))
        has_half_calls = bool((read.values >= HALF_CALL).any())
        if is_vague := (read.values < 0).any():
            vague.add(site.chrom)
        if has_half_calls or is_vague:
            marked.append(row)
        if read.haploids is not None:
            haploids[site.chrom] = haploids.get(site.chrom, False) | read.haploids
        if "," not in site.effect_allele:
            counts[read.field] += 1
            counts["ploidy"] += not read.is_diploid
            counts["half"] += has_half_calls
            counts["uncalled"] += read.has_uncalled_haploids
            counts["marks"] += len(record.ALT) > 1
            counts["filter"] += record.FILTER is not None
        if copy:
            bounds.append(bounds[-1] + copy.write(packer.compress(read.values.astype("<f4").data)))
    if not sites:
        raise InputError(f"{path} has no variants. Write the genotypes again.")
    return {
        "iids": iids,
        "sites": [[site[field] for site in sites] for field in range(len(Site._fields))],
        "bounds": bounds,
        "counts": counts,
        "scores": scores,
        "marked": marked,
        "has_uncalled_haploids": bool(counts["uncalled"] or vague & haploids.keys()),
        "haploids": {chrom: np.flatnonzero(flags).tolist() for chrom, flags in haploids.items()},
    }


class _Vcf(Genotypes):
    def __init__(self, path: Path, contents: Contents) -> None:
        self.paths = (path,)
        self.samples = sample_frame(path, ["0"] * len(contents["iids"]), contents["iids"])
        self.variants = variant_frame(*contents["sites"])
        self.has_half_calls = bool(contents["counts"].get("half"))
        self.has_uncalled_haploids = contents["has_uncalled_haploids"]
        self._scores = np.array(contents["scores"], dtype=np.float32)
        self._is_marked = np.isin(np.arange(len(self.variants)), contents["marked"])
        self._haploids = {chrom: np.array(rows) for chrom, rows in contents["haploids"].items()}

    @abstractmethod
    def _read_marked(self, variants: Ints, samples: Ints) -> Floats32:
        """Read values with the marks of ``Dosages``."""

    def read(self, variants: Ints, samples: Ints) -> Floats32:
        return self._resolved(variants, samples, counts_half_calls=False)

    def read_seen(self, variants: Ints, samples: Ints) -> Floats32:
        return self._resolved(variants, samples, counts_half_calls=True)

    def _resolved(self, variants: Ints, samples: Ints, counts_half_calls: bool) -> Floats32:
        values = self._read_marked(variants, samples)
        for place in np.flatnonzero(self._is_marked[np.asarray(variants, dtype=np.int64)]):
            row, chrom = values[place], self.variants["chrom"].iloc[variants[place]]
            # A lone dot has the ploidy that other records of the chromosome give its sample.
            vague = np.flatnonzero(row < 0)
            is_haploid = np.isin(np.asarray(samples)[vague], self._haploids.get(chrom, []))
            row[vague] = np.minimum(-row[vague] * (1 + is_haploid), 2)
            halves = np.flatnonzero(row >= HALF_CALL)
            called, row[halves] = row[halves] - HALF_CALL, np.nan
            if counts_half_calls:
                row[halves] = called + (np.count_nonzero(row > 1) > np.count_nonzero(row < 1))
        return values

    def stated_info(self) -> Floats32:
        return self._scores

    def males(self) -> Bools:
        on_x = [rows for key, rows in self._haploids.items() if chromosome_key(key) in ("X", "23")]
        return np.isin(np.arange(len(self.samples)), np.concatenate([[], *on_x]))


class _Converted(_Vcf):
    def __init__(self, path: Path, contents: Contents, copy: Path) -> None:
        super().__init__(path, contents)
        self._copy, self._bounds = copy, np.array(contents["bounds"], dtype=np.int64)

    def _read_marked(self, variants: Ints, samples: Ints) -> Floats32:
        values = np.empty((len(variants), len(samples)), dtype=np.float32)
        unpacker = zstandard.ZstdDecompressor()
        blocks = read_spans(self._handles, self._copy, self._bounds, variants)
        try:
            for out, block in zip(values, blocks, strict=True):
                out[:] = np.frombuffer(unpacker.decompress(block), "<f4").take(samples)
        except zstandard.ZstdError as error:
            raise InputError(
                f"{self._copy} is damaged. Delete it, and {self.source} is converted again."
            ) from error
        return values


class _Indexed(_Vcf):
    def __init__(self, path: Path, contents: Contents) -> None:
        super().__init__(path, contents)
        self._file = path.absolute()  # If it is a link, the index may lie beside that alone.

    def _read_marked(self, variants: Ints, samples: Ints) -> Floats32:
        values = np.empty((len(variants), len(samples)), dtype=np.float32)
        order = np.argsort(variants, kind="stable")
        rows = np.asarray(variants, dtype=np.int64)[order]
        chrom = self.variants["chrom"].to_numpy()[rows]
        is_apart = (np.diff(rows) > _LONGEST_SKIP) | (chrom[1:] != chrom[:-1])
        runs = np.split(np.arange(len(rows)), 1 + np.flatnonzero(is_apart)) if len(rows) else []
        with self._handles.lend(self._open) as reader:
            for run in runs:
                found, at = self._records(reader, rows[run[0]], rows[run[-1]]), -1
                for place in run:
                    while at < rows[place]:
                        at, record = next(found)
                    row = dosages(self._file, record, self.shape[0]).values
                    values[order[place]] = row[samples]
        return values

    def _open(self) -> Any:
        self._file.open("rb").close()  # If the system is at fault, this says how.
        return open_vcf(self._file)

    def _records(self, reader: Any, first: int, last: int) -> Iterator[tuple[int, Any]]:
        """Yield (row, record) up to ``last``, from the earliest row at ``first``'s position."""
        chrom, _, pos, *_ = columns = [self.variants[name].to_numpy() for name in Site._fields]
        while first and (chrom[first - 1], pos[first - 1]) == (chrom[first], pos[first]):
            first -= 1
        region = f"{chrom[first]}:{max(pos[first], 1)}-{max(pos[last], 1)}"
        # A region also holds the deletions that reach into it.
        found = (hit for hit in records(self._file, reader, region) if pos[first] <= hit.POS)
        for row in range(first, last + 1):
            record = next(found, None)
            if record is None or Site.of(record) != tuple(column[row] for column in columns):
                raise InputError(
                    f"The index of {self.source} does not find its variant at {chrom[row]}:"
                    f"{pos[row]}. Make it again with bcftools index -f, or delete it."
                )
            yield row, record
