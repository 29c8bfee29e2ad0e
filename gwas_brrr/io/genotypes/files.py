"""Open PLINK, BGEN, VCF and pandas-plink genotypes, and join files of several chromosomes."""

import logging
import re
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Bools, Floats32, Ints
from gwas_brrr.errors import InputError
from gwas_brrr.io.genotypes.base import Genotypes
from gwas_brrr.io.genotypes.bed import BedGenotypes
from gwas_brrr.io.genotypes.calls import Calls
from gwas_brrr.io.genotypes.pgen import PgenGenotypes
from gwas_brrr.io.genotypes.plink_text import sample_frame, variant_frame
from gwas_brrr.io.genotypes.sparse import Carriers, SampleColumns
from gwas_brrr.io.text import FilePath, missing_extra, require_file

log = logging.getLogger(__name__)

_BED_SUFFIXES = (".bed", ".bim", ".fam")
_PGEN_SUFFIXES = (".pgen", ".pvar.zst", ".pvar", ".psam")
_OTHER_SUFFIXES = {"bgen": (".bgen",), "vcf": (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")}
_LARGE_LOSS = 0.05  # of the samples; a judgement: quality control of one chromosome drops fewer

Paths: TypeAlias = FilePath | Sequence[FilePath]


def read_plink(prefix: FilePath | Sequence[FilePath]) -> Genotypes:
    """Open a PLINK 1 or PLINK 2 file set without loading its genotypes.

    Args:
        prefix: the path with or without its extension. Several sets are given as a list,
            or as a pattern such as ``chr{1..22}``.

    Returns:
        Genotypes with ``samples`` and ``variants`` tables, for ``scan``, ``power`` and the
        estimators. ``numpy.asarray`` of them counts the allele in .bim column 5 (ALT in PLINK 2).
    """
    return open_genotypes(_names(prefix))


def read_bgen(path: Paths, sample: Paths | None = None) -> Genotypes:
    """Open a BGEN file, of version 1.1 to 1.3, without loading its genotypes.

    A file without a .bgi index is indexed once, in a place that the log names.

    Args:
        path: the file. Several files are given as a list, or as a pattern such as
            ``chr{1..22}.bgen``.
        sample: its Oxford .sample file; for several, one for all or one for each. By default the
            .sample file of the same name, or else the IDs inside the BGEN file.

    Returns:
        Genotypes as from ``read_plink``. ``numpy.asarray`` of them gives the dosage of each
        variant's second allele, which ``variants`` names as the ``effect_allele``.
    """
    paths = [_file(name, "bgen") for name in _names(path)]
    samples: list[Path | None] = [require_file(name) for name in _names(sample or ())]
    if len(samples) < 2:
        samples = (samples or [None]) * len(paths)
    if len(samples) != len(paths):
        raise InputError(
            f"--sample names {len(samples)} files for {len(paths)} BGEN file(s). Give one for all, "
            "or one for each."
        )
    try:
        from gwas_brrr.io.genotypes.bgen import BgenGenotypes
    except ImportError:
        raise missing_extra("Reading BGEN", "bgen") from None
    note = "The effect allele is each variant's second. Haploid samples count from 0 to 2."
    return _joined(list(map(BgenGenotypes, paths, samples)), note)


def read_vcf(path: Paths) -> Genotypes:
    """Open a VCF or BCF file without loading its genotypes.

    The first call reads the file through, and keeps a list of its variants in a place that the log
    names. A file without a .tbi or .csi index is converted there too.

    Args:
        path: the file. Several files are given as a list, or as a pattern such as
            ``chr{1..22}.vcf.gz``.

    Returns:
        Genotypes as from ``read_plink``. ``numpy.asarray`` of them counts the ALT allele: its
        dosage where the file has one, or else its calls.
    """
    paths = [_file(name, "vcf") for name in _names(path)]
    try:
        from gwas_brrr.io.genotypes.vcf import vcf_genotypes
    except ImportError:
        raise missing_extra("Reading VCF or BCF", "vcf") from None
    return _joined(list(map(vcf_genotypes, paths)), "The effect allele is ALT.")


def open_genotypes(prefixes: Sequence[FilePath], pgen: bool | None = None) -> Genotypes:
    """Open PLINK file sets. ``pgen`` names the format; None goes by the files that exist."""
    return _joined([_open_one(name, pgen) for name in _names(prefixes)])


def _joined(parts: list[Genotypes], note: str = "") -> Genotypes:
    if not parts:
        raise InputError("No genotypes are given. Use --bfile, --pfile, --bgen or --vcf.")
    genotypes = parts[0] if len(parts) == 1 else _Joined(parts)
    log.info(
        "%s%s: %s samples, %s variants.%s",
        genotypes.source,
        f" and {len(parts) - 1} more file set(s)" if parts[1:] else "",
        *(f"{count:,}" for count in genotypes.shape),
        note and f" {note}",
    )
    return genotypes


def as_genotypes(source: Any, sample: Paths | None = None) -> Genotypes:
    """Open a path or wrap a pandas-plink DataArray; return open genotypes as they are."""
    is_named = isinstance(source, str | PathLike | list | tuple)
    formats = {_format_of(name) for name in _names(source)} if is_named else set()
    if formats == {"bgen"}:
        return read_bgen(source, sample)
    if sample is not None:
        raise InputError("sample names the samples of a path that ends in .bgen. Leave it out.")
    if len(formats) > 1:
        raise InputError("The genotype files are of different formats. Give files of one format.")
    if is_named:
        return read_vcf(source) if formats == {"vcf"} else read_plink(source)
    if isinstance(source, Genotypes):
        return source
    if hasattr(source, "coords"):
        return _PandasPlink(source)
    raise InputError(
        f"Genotypes cannot be a {type(source).__name__}. Give a PLINK prefix, a BGEN or VCF file, "
        "or the result of read_plink, read_bgen, read_vcf or pandas_plink.read_plink1_bin."
    )


def _names(paths: Paths) -> list[str]:
    patterns = [paths] if isinstance(paths, str | PathLike) else paths
    return [name for pattern in patterns for name in expand_braces(str(pattern))]


def _format_of(name: str) -> str | None:
    """Return bgen or vcf by the extension, unless it ends a PLINK prefix such as ``x.vcf``."""
    if any(Path(name + suffix).exists() for suffix in (".bed", ".pgen")):
        return None
    endings = _OTHER_SUFFIXES.items()
    return next((kind for kind, suffixes in endings if name.lower().endswith(suffixes)), None)


def _file(name: str, kind: str) -> Path:
    """Find a BGEN or VCF file, whose extension may be left out as for PLINK."""
    paths = (Path(name + suffix) for suffix in ("", *_OTHER_SUFFIXES[kind]))
    path = require_file(next((path for path in paths if path.is_file()), name))
    if (other := _format_of(str(path))) and other != kind:
        raise InputError(f"{path} is a {other.upper()} file. Use --{other}, or read_{other}.")
    return path


def expand_braces(pattern: str) -> list[str]:
    """Expand ``chr{1..22}``, ``chr{01..22}`` and ``chr{1,2,X}`` as a shell does."""
    group = re.search(r"\{([^{}]*(?:,|\.\.)[^{}]*)\}", pattern)
    if not group:
        return [pattern]
    words = group[1].split(",")
    if span := re.fullmatch(r"(\d{1,5})\.\.(\d{1,5})", group[1]):
        width = len(span[1]) if span[1].startswith("0") else 0
        words = [str(number).zfill(width) for number in range(int(span[1]), int(span[2]) + 1)]
    before, after = pattern[: group.start()], pattern[group.end() :]
    return [name for word in words for name in expand_braces(before + word + after)]


def _open_one(name: str, pgen: bool | None) -> Genotypes:
    prefix = name
    if not any(Path(name + suffix).exists() for suffix in (".bed", ".pgen")):
        suffix = next((s for s in _BED_SUFFIXES + _PGEN_SUFFIXES if name.endswith(s)), "")
        prefix = name.removesuffix(suffix)
        if pgen is None and suffix in (".bed", *_PGEN_SUFFIXES):
            pgen = suffix != ".bed"
    has_bed, has_pgen = Path(f"{prefix}.bed").exists(), Path(f"{prefix}.pgen").exists()
    if not has_bed and not has_pgen:
        _refuse_other_formats(name)
    elif pgen is not None and not (has_pgen if pgen else has_bed):
        found, flag = (".bed", "--bfile") if pgen else (".pgen", "--pfile")
        raise InputError(f"The genotypes at {prefix} are a {found} file set. Use {flag} for them.")
    is_pgen = has_pgen and not has_bed if pgen is None else pgen
    return PgenGenotypes(prefix) if is_pgen else BedGenotypes(prefix)


def _refuse_other_formats(name: str) -> None:
    for kind, suffixes in _OTHER_SUFFIXES.items():
        for file in (name if name.lower().endswith(end) else name + end for end in suffixes):
            if file == name or Path(file).exists():
                raise InputError(
                    f"{file} is not a PLINK file set. Give it to --{kind}, or to read_{kind}."
                )


class _Joined(Genotypes):
    """Several file sets, such as one for each chromosome, on the samples that all of them have."""

    def __init__(self, parts: list[Genotypes]) -> None:
        self._parts, self.paths = parts, tuple(path for part in parts for path in part.paths)
        if len({part.paths[0].resolve() for part in parts}) < len(parts):
            raise InputError(f"A file set is given twice among {self.source} and the rest.")
        self.variants = pd.concat([part.variants for part in parts], ignore_index=True)
        self._starts = np.cumsum([0, *(len(part.variants) for part in parts)])
        self._rows = _common_samples(parts)
        self.samples = parts[0].samples.iloc[self._rows[0]].reset_index(drop=True)
        self.sexes = None if parts[0].sexes is None else parts[0].sexes[self._rows[0]]
        self.has_half_calls = any(part.has_half_calls for part in parts)
        self.has_uncalled_haploids = any(part.has_uncalled_haploids for part in parts)

    def stated_info(self) -> Floats32:
        return np.concatenate([part.stated_info() for part in self._parts])

    def males(self) -> Bools:
        flags = [part.males()[rows] for part, rows in zip(self._parts, self._rows, strict=True)]
        return np.asarray(np.any(flags, axis=0))

    def read(self, variants: Ints, samples: Ints) -> Floats32:
        return self._gathered([part.read for part in self._parts], variants, samples)

    def read_seen(self, variants: Ints, samples: Ints) -> Floats32:
        return self._gathered([part.read_seen for part in self._parts], variants, samples)

    def _gathered(
        self, readers: Sequence[Callable[[Ints, Ints], Floats32]], variants: Ints, samples: Ints
    ) -> Floats32:
        counts = np.empty((len(variants), len(samples)), dtype=np.float32)
        owners = np.searchsorted(self._starts, variants, side="right") - 1
        for owner in np.unique(owners):
            rows = variants[owners == owner] - self._starts[owner]
            counts[owners == owner] = readers[owner](rows, self._rows[owner][samples])
        return counts

    def read_compact(self, variants: Ints, samples: Ints) -> Calls | Floats32:
        owners = np.unique(np.searchsorted(self._starts, variants, side="right") - 1)
        if len(owners) != 1:
            return super().read_compact(variants, samples)
        owner = int(owners[0])
        rows = variants - self._starts[owner]
        return self._parts[owner].read_compact(rows, self._rows[owner][samples])

    def read_carriers(self, variants: Ints, places: SampleColumns) -> Carriers:
        owners, parts = np.searchsorted(self._starts, variants, side="right") - 1, []
        for run in np.split(np.arange(len(variants)), np.flatnonzero(np.diff(owners)) + 1):
            owner = owners[run[0]] if len(run) else 0
            rows = variants[run] - self._starts[owner]
            columns = np.full(len(self._parts[owner].samples), -1, dtype=places.dtype)
            columns[self._rows[owner]] = places
            parts.append(self._parts[owner].read_carriers(rows, columns))
        return Carriers.joined(parts)


def _common_samples(parts: list[Genotypes]) -> list[Ints]:
    """Return each part's rows of the samples that all parts have, in the order of the first."""
    wanted, rows = pd.MultiIndex.from_frame(parts[0].samples), []
    is_common = np.ones(len(wanted), dtype=bool)
    for part in parts:
        present = pd.MultiIndex.from_frame(part.samples)
        is_alike = present.nlevels == wanted.nlevels
        rows.append(present.get_indexer(wanted) if is_alike else np.full(len(wanted), -1))
        is_common &= rows[-1] >= 0
        if not is_common.any():
            raise InputError(
                f"{part.paths[-1]} and {parts[0].paths[-1]} list different samples, so that none "
                "is in every file set. Give them the same IDs. Batches of samples must be merged "
                "first, as by bcftools merge."
            )
    n_common, sizes = int(is_common.sum()), [len(part.samples) for part in parts]
    if n_common < max(sizes):
        is_large = n_common < (1 - _LARGE_LOSS) * max(sizes)
        largest = parts[int(np.argmax(sizes))]
        n_shared = [np.count_nonzero(found >= 0) for found in rows]
        lacking = parts[int(np.argmin(n_shared))]  # The first, if it lacks what the others have.
        log.log(
            logging.WARNING if is_large else logging.INFO,
            "The file sets list different samples, so only the %s in common are used, on every "
            "chromosome; %s has %s. To keep them all, give %s a run of its own.",
            *(f"{n_common:,}", largest.source, f"{max(sizes):,}", lacking.source),
        )
    return [np.asarray(found[is_common], dtype=np.int64) for found in rows]


class _PandasPlink(Genotypes):
    """A pandas-plink DataArray, with its counts of .bim column 6 turned into column 5's."""

    def __init__(self, array: Any) -> None:
        needed = ("fid", "iid", "chrom", "snp", "pos", "a0", "a1")
        if set(array.dims) != {"sample", "variant"} or any(n not in array.coords for n in needed):
            raise InputError(
                "The DataArray needs the dimensions sample and variant and the coordinates "
                f"{', '.join(needed)}, as pandas_plink.read_plink1_bin gives them."
            )
        self._counts = array.transpose("variant", "sample").data
        fid, iid, chrom, snp, pos, a0, a1 = (array[name].values.tolist() for name in needed)
        self.samples = sample_frame("The DataArray", list(map(str, fid)), list(map(str, iid)))
        self.variants = variant_frame(list(map(str, chrom)), snp, pos, a0, a1)

    def read(self, variants: Ints, samples: Ints) -> Floats32:
        block = self._counts[variants]
        if hasattr(block, "compute"):  # The scan's own threads are busy enough.
            block = block.compute(scheduler="synchronous")
        return np.ascontiguousarray(2 - block[:, samples], dtype=np.float32)
