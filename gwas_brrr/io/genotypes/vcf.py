"""Read genotypes and dosages from VCF and BCF files.

A first pass lists and checks the variants. A file with an index is then read by region. One
without is converted in that pass, to a compressed block of dosages for each variant.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np
import zstandard

from gwas_brrr.arrays import Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.genotypes.cache import Contents, prepared
from gwas_brrr.io.genotypes.handles import read_spans
from gwas_brrr.io.genotypes.plink_text import sample_frame, variant_frame
from gwas_brrr.io.genotypes.vcf_records import Site, checked_records, dosages, open_vcf, records

log = logging.getLogger(__name__)

_LONGEST_SKIP = 32  # records; a judgement: reading them against a search through the index
_NOTES = {
    "DS": "are read as dosages (DS)",
    "HDS": "are read as dosages (HDS)",
    "GP": "are read as dosages (GP)",
    "GT": "are read as calls (GT)",
    "": "have neither calls nor dosages",
    "ploidy": "have haploid or polyploid samples, which count from 0 to 2 like the rest",
    "half": "have half calls such as ./1, which are missing",
    "filter": "failed their FILTER, and are used like the rest",
}


def vcf_genotypes(path: Path) -> Genotypes:
    """Open a VCF or BCF file as dosages of ALT. A multiallelic variant reads as missing."""
    is_indexed = any(Path(f"{path}{suffix}").is_file() for suffix in (".tbi", ".csi"))
    kind = "list of variants" if is_indexed else "converted copy"
    copy, contents = prepared(
        path, kind, lambda file: _first_pass(path, None if is_indexed else file)
    )
    counts = contents["counts"]
    if notes := [f"{counts[key]:,} {note}" for key, note in _NOTES.items() if counts.get(key)]:
        log.info("%s: of the variants with two alleles, %s.", path, "; ".join(notes))
    return _Indexed(path, contents) if is_indexed else _Converted(path, contents, copy)


def _first_pass(path: Path, copy: IO[bytes] | None) -> Contents:
    """List and check all variants, as reading by region misses faults; convert into ``copy``."""
    sites, bounds, counts = [], [0], Counter[str]()
    packer = zstandard.ZstdCompressor(level=1, write_checksum=True)
    with closing(open_vcf(path)) as reader:
        iids = list(reader.samples)
        if not iids:
            raise InputError(f"{path} has no samples. Give a file with their genotypes.")
        for record in checked_records(path, reader):
            found = dosages(path, record, len(iids))
            sites.append(Site.of(record))
            if len(record.ALT) < 2:
                counts[found.field] += 1
                counts["ploidy"] += not found.is_diploid
                counts["half"] += found.has_half_calls
                counts["filter"] += record.FILTER is not None
            if copy:
                block = packer.compress(found.values.astype("<f4").data)
                bounds.append(bounds[-1] + copy.write(block))
    if not sites:
        raise InputError(f"{path} has no variants. Write the genotypes again.")
    columns = [[site[field] for site in sites] for field in range(len(Site._fields))]
    return {"iids": iids, "sites": columns, "bounds": bounds, "counts": counts}


class _Vcf(Genotypes):
    def __init__(self, path: Path, contents: Contents) -> None:
        self.paths = (path,)
        self.samples = sample_frame(path, ["0"] * len(contents["iids"]), contents["iids"])
        self.variants = variant_frame(*contents["sites"])


class _Converted(_Vcf):
    def __init__(self, path: Path, contents: Contents, copy: Path) -> None:
        super().__init__(path, contents)
        self._copy, self._bounds = copy, np.array(contents["bounds"], dtype=np.int64)

    def read(self, variants: Ints, samples: Ints) -> Floats32:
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

    def read(self, variants: Ints, samples: Ints) -> Floats32:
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
