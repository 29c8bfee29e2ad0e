"""Read and check the records of a VCF or BCF file through cyvcf2, and compute dosages of ALT."""

import gzip
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import cyvcf2
import numpy as np
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats32
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import INFO_KEYS
from gwas_brrr.io.tables.numbers import as_number
from gwas_brrr.io.text import GZIP_MAGIC, binary_kind, damaged, first_bytes, require_whole_bgzip
from gwas_brrr.io.variant_table import UNSEEN_ALLELES, real_alleles

HALF_CALL = 4.0  # above any dosage

_DECLARED = {"GT": "String", "DS": "Float", "HDS": "Float", "GP": "Float"}
_ERRORS_ONLY = 1  # htslib would warn of every name that the header does not declare.
_NO_ALLELE = -2  # Beyond a sample's ploidy; -1 is an allele that is missing.
_ROUNDING = 0.02  # Dosages and probabilities are written with as few as two decimals.
_CONTIG = re.compile(rb"##contig=<(?:.*,)?ID=([^,>]+)")
_LEADING_PHASE = re.compile(rb"\t[|/](?=[\d.])")  # as in |0|1, which VCF 4.4 allows
_DOSAGE_FIELDS = {b"DS", b"HDS", b"GP"}
_FORMAT_COLUMN = 8  # from 0, after VCF's eight fixed columns


class Site(NamedTuple):
    chrom: str
    id: str
    pos: int
    effect_allele: str
    other_allele: str

    @classmethod
    def of(cls, record: Any) -> "Site":
        alt = ",".join(real_alleles(record.ALT)) or "."
        return cls(record.CHROM, record.ID or ".", record.POS, alt, record.REF)


class Dosages(NamedTuple):
    """A record's dosages, from 0 to 2 whatever the ploidy and NaN where missing, with two marks.

    A half call is ``HALF_CALL`` plus its called allele. A dosage is negative if the record does
    not tell whether the sample is haploid, in which case it is to be doubled.
    """

    values: Floats32
    field: str  # the FORMAT field that gave them; empty if none did
    is_diploid: bool = True
    haploids: Bools | None = None  # the samples whose GT shows them to be haploid, if any
    has_uncalled_haploids: bool = False  # as in ``Genotypes``


class _Calls(NamedTuple):
    dosages: Dosages
    ploidy: NDArray[Any]
    is_vague: Bools  # whether a sample's ploidy is a guess


def open_vcf(path: Path, copy: IO[bytes] | None = None) -> Any:
    """Open the file, or a ``copy`` of it from ``without_leading_phase``."""
    if hasattr(cyvcf2.cyvcf2, "set_htslib_log_level"):  # The releases for NumPy 1 lack it.
        cyvcf2.cyvcf2.set_htslib_log_level(_ERRORS_ONLY)
    require_whole_bgzip(path, head := first_bytes(path))
    try:
        # htslib takes some relative names for URLs.
        reader = cyvcf2.VCF(f"/dev/fd/{copy.fileno()}" if copy else str(path.absolute()))
        # Without a declaration, htslib reads numbers as text.
        for name, kind in _DECLARED.items():
            reader.add_to_header(f'##FORMAT=<ID={name},Number=.,Type={kind},Description="">')
    except Exception as error:  # cyvcf2 raises the base class.
        found = None if head.startswith(GZIP_MAGIC) else binary_kind(head)
        raise InputError(
            f"{path} seems to be {found}. Give --vcf a VCF or BCF file."
            if found
            else f"{path} does not start as a VCF or BCF file must: with ##fileformat, and then a "
            "#CHROM line with tabs that names each sample once. Repair its header."
        ) from error
    return reader


def records(path: Path, reader: Any, region: str | None = None) -> Iterator[Any]:
    where = "its first record" if region is None else f"the region {region}"
    try:
        for record in reader if region is None else reader(region):
            where = f"the record after {record.CHROM}:{record.POS}"
            yield record
    except Exception as error:
        cure = "Repair it, or copy the file again" if region is None else "Make its index again"
        raise InputError(f"{path} is damaged or cut short at {where}. {cure}.") from error


def checked_records(path: Path, reader: Any, lines: "Lines") -> Iterator[Any]:
    """Return all records of a file that has not been read before."""
    # At a chromosome that is new to it, cyvcf2 overlooks that parsing failed, and then crashes.
    for name in lines.undeclared:
        try:
            reader.add_to_header(f"##contig=<ID={name}>")
        except Exception as error:
            raise InputError(f"{path} has the chromosome {name[:40]!r}. Rename it.") from error
    return islice(records(path, reader), lines.n_records)


def stated_info(record: Any) -> float | None:
    """Return the imputation quality in a record's INFO column, if there is one."""
    scores = (record.INFO.get(key) for key in INFO_KEYS)
    numbers = (as_number(str(score)) for score in scores if score is not None)
    return next((number for number in numbers if number is not None), None)


def dosages(path: Path, record: Any, n_samples: int) -> Dosages:
    """Compute dosages from the first of DS, HDS and GP; from GT for samples that have none."""
    fields, values, alts = record.FORMAT, np.full(n_samples, np.nan, dtype=np.float32), record.ALT
    if len(real := real_alleles(alts)) > 1:
        return Dosages(values, "")
    counted = alts.index(real[0]) if real else 0
    result, ploidy, is_vague = Dosages(values, ""), np.full(n_samples, 2), np.zeros(n_samples, bool)
    if "GT" in fields:
        result, ploidy, is_vague = _calls(path, record, 1 + counted)
    elif "DS" in fields and (other := next((f for f in ("HDS", "GP") if f in fields), None)):
        implied = _IMPUTED[other](_numbers(path, record, other), ploidy)[1]
        ploidy = np.where((implied > 0) & (len(alts) < 2), implied, ploidy)
    # HDS and GP are laid out otherwise if the record also lists * or <NON_REF>.
    for field in (name for name in (_IMPUTED if len(alts) < 2 else ["DS"]) if name in fields):
        numbers = _numbers(path, record, field)
        if field == "DS":
            if not np.isnan(numbers[:, max(len(alts), 1) :]).all():
                raise _bad_record(path, record, "DS has several values for one ALT allele")
            if counted >= numbers.shape[1]:
                continue
            numbers = numbers[:, counted:]
        imputed, ploidies = _IMPUTED[field](numbers, ploidy)
        is_known = ~np.isnan(imputed)
        if not is_known.any():
            continue
        if np.any(np.abs(imputed[is_known] - 1) > 1 + _ROUNDING):
            raise _bad_record(
                path, record, f"{field} is below 0 or above the sample's number of alleles"
            )
        values = np.where(is_known, np.clip(imputed, 0, 2), result.values).astype(np.float32)
        if field == "DS" and is_vague.any():
            values[is_vague & (values > 0) & (values <= 1 + _ROUNDING)] *= -1
        is_diploid = result.is_diploid and bool(np.all(ploidies[is_known] == 2))
        are_uncalled = field == "DS" and result.is_diploid and result.haploids is not None
        return Dosages(values, field, is_diploid, result.haploids, are_uncalled)
    return result


def _calls(path: Path, record: Any, counted: int) -> _Calls:
    """Read GT as dosages of the allele with this number."""
    try:
        alleles = np.ascontiguousarray(record.genotype.array()[:, :-1].T)
    except Exception as error:
        raise _bad_record(path, record, "GT cannot be read") from error
    if alleles.max() > len(record.ALT):
        raise _bad_record(path, record, "GT names an allele that ALT lacks")
    ploidy, n_called, copies = (
        flags.sum(axis=0, dtype=np.int16)
        for flags in (alleles != _NO_ALLELE, alleles >= 0, alleles == counted)
    )
    is_called = (n_called == ploidy) & (n_called > 0)
    values = np.where(is_called, 2 * copies / np.maximum(ploidy, 1).astype(np.float32), np.nan)
    is_half = (n_called == 1) & (ploidy == 2)
    values[is_half] = HALF_CALL + copies[is_half]
    if record.ALT and record.ALT[counted - 1] in UNSEEN_ALLELES:
        values[copies > 0] = np.nan  # Nothing says which allele these samples have.
    # Some write a missing diploid call as a lone dot, but not where others are ./. or haploid.
    is_dot: Bools = (n_called == 0) & (ploidy < 2)
    if is_dot.any():
        are_haploid = np.any(np.where(is_called, ploidy == 1, ~is_dot & (n_called == 0)))
        ploidy[is_dot] = 1 if are_haploid else 2
    haploids = ploidy == 1
    is_diploid = bool(np.all(ploidy[is_called] == 2))
    found = Dosages(
        values.astype(np.float32), "GT", is_diploid, haploids if haploids.any() else None
    )
    return _Calls(found, ploidy, is_dot & ~haploids)


def _numbers(path: Path, record: Any, field: str) -> Floats32:
    """Read a FORMAT field as (samples, values); NaN where missing or beyond a sample's last."""
    try:
        numbers = record.format(field)
        if numbers.dtype.kind == "i":
            return np.where(numbers < -(2**30), np.nan, numbers).astype(np.float32)
        if numbers.dtype.kind == "f":  # htslib's marks are signalling NaNs.
            return np.where(np.isnan(numbers), np.float32(np.nan), numbers)
    except Exception as error:
        raise _bad_record(path, record, f"{field} cannot be read") from error
    raise _bad_record(path, record, f"the header does not give {field} the type Float")


def _from_ds(numbers: Floats32, ploidy: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    return numbers[:, 0] * (2 / ploidy).astype(np.float32), ploidy


def _from_hds(numbers: Floats32, _: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    ploidy = np.count_nonzero(~np.isnan(numbers), axis=1)
    return np.where(ploidy, 2 * np.nansum(numbers, axis=1) / np.maximum(ploidy, 1), np.nan), ploidy


def _from_gp(numbers: Floats32, _: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Convert GP to dosages. Phred-scaled GP (before VCF 4.3) does not sum to 1: it is NaN."""
    probs, ploidy = np.nan_to_num(numbers), np.count_nonzero(~np.isnan(numbers), axis=1) - 1
    total, copies = probs.sum(axis=1), np.sum(probs * np.arange(numbers.shape[1]), axis=1)
    is_known = (np.abs(total - 1) <= _ROUNDING) & (ploidy > 0) & np.all(total <= 1 + _ROUNDING)
    return np.where(is_known, 2 * copies / np.where(is_known, total * ploidy, 1), np.nan), ploidy


_IMPUTED = {"DS": _from_ds, "HDS": _from_hds, "GP": _from_gp}


def _bad_record(path: Path, record: Any, fault: str) -> InputError:
    return InputError(
        f"{path}, at {record.CHROM}:{record.POS}: {fault}. Repair that, or remove the field with "
        "bcftools annotate -x."
    )


class Lines(NamedTuple):
    n_records: int | None = None  # Only blank lines follow them. A BCF file has no lines.
    undeclared: tuple[str, ...] = ()  # the chromosomes that the header lacks
    has_leading_phase: bool = False


def check_lines(path: Path) -> Lines:
    """Check the text of a VCF file whose header htslib accepts."""
    try:
        with _opened(path) as file:
            if file.read(3) == b"BCF":
                return Lines()
            file.seek(0)
            return _checked_lines(path, enumerate(map(bytes.rstrip, file), 1))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise damaged(path, error) from error


@contextmanager
def without_leading_phase(path: Path) -> Iterator[IO[bytes]]:
    """Copy the text without the marks that htslib refuses before 1.22, to a file with no name."""
    with tempfile.TemporaryFile() as copy:
        with _opened(path) as file, gzip.GzipFile("", "wb", 1, copy) as packed:
            for line in file:
                packed.write(_LEADING_PHASE.sub(b"\t", line))
        copy.seek(0)
        yield copy


def _opened(path: Path) -> Any:
    return gzip.open(path) if first_bytes(path).startswith(GZIP_MAGIC) else path.open("rb")


def _checked_lines(path: Path, lines: Iterator[tuple[int, bytes]]) -> Lines:
    declared, width, header = set(), 0, 0
    may_lead = has_leading_phase = False
    for number, line in lines:
        may_lead |= number == 1 and line >= b"##fileformat=VCFv4.4"
        if contig := _CONTIG.match(line):
            declared.add(contig[1])
        if line.startswith(b"#CHROM"):
            width, header = line.count(b"\t") + 1, number
            break
    last, used = header, set()
    for number, line in lines:
        if not line:
            continue
        if number > last + 1:
            raise InputError(f"{path}, line {last + 1}, is blank. Delete it.")
        if fault := _line_fault(line, width):
            raise InputError(f"{path}, line {number}, {fault}.")
        last = number
        if may_lead and not has_leading_phase:
            has_leading_phase = bool(_LEADING_PHASE.search(line))
        used.add(line[: line.index(b"\t")])
    undeclared = sorted(name.decode(errors="replace") for name in used - declared)
    return Lines(last - header, tuple(undeclared), has_leading_phase)


def _line_fault(line: bytes, width: int) -> str | None:
    if line.startswith(b"#"):
        return "is a header or a comment among the records. Join files with bcftools concat"
    letters = np.frombuffer(line, np.uint8)
    is_tab = letters == ord("\t")
    if (count := np.count_nonzero(is_tab) + 1) != width:
        return (
            f"has {count:,} column(s) between tabs, where the header has {width:,}. Repair it, or "
            "copy the file again if it is cut short"
        )
    is_mark = is_tab | (letters == ord(":"))
    if is_mark[-1] or (is_mark[1:] & is_mark[:-1]).any():
        keys, *samples = (cell.split(b":") for cell in line.split(b"\t")[_FORMAT_COLUMN:])
        for at, key in enumerate(keys):
            if key in _DOSAGE_FIELDS and any(cells[at : at + 1] == [b""] for cells in samples):
                return f"has an empty {key.decode()}. Write a dot for a missing value"
    return None
