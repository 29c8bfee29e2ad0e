"""Open genotypes, wherever they come from."""

import logging
import re
from collections.abc import Sequence
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Ints, Singles
from gwas_brrr.errors import InputError
from gwas_brrr.io.bed import BedGenotypes
from gwas_brrr.io.genotypes import Genotypes
from gwas_brrr.io.pgen import PgenGenotypes
from gwas_brrr.io.plink_text import sample_frame, variant_frame
from gwas_brrr.io.text import FilePath, missing_extra

log = logging.getLogger(__name__)

_BED_SUFFIXES, _PGEN_SUFFIXES = (".bed", ".bim", ".fam"), (".pgen", ".pvar.zst", ".pvar", ".psam")
_CONVERSIONS = {
    ".vcf": "--vcf {} dosage=DS",
    ".vcf.gz": "--vcf {} dosage=DS",
    ".vcf.bgz": "--vcf {} dosage=DS",
    ".bcf": "--bcf {} dosage=DS",
    ".bgen": "--bgen {} ref-first --sample YOUR.sample",
}


def read_plink(prefix: FilePath | Sequence[FilePath]) -> Genotypes:
    """Open a PLINK 1 or PLINK 2 file set without loading its genotypes.

    Args:
        prefix: the path with or without its extension. Several sets of the same samples are given
            as a list, or as a pattern such as ``chr{1..22}``.

    Returns:
        Genotypes with ``samples`` and ``variants`` tables, for ``scan``, ``power`` and the
        estimators. ``numpy.asarray`` of them counts the allele in .bim column 5 (ALT in PLINK 2).
    """
    return open_genotypes([prefix] if isinstance(prefix, str | PathLike) else prefix)


def open_genotypes(prefixes: Sequence[FilePath], pgen: bool | None = None) -> Genotypes:
    """``pgen`` says which format is meant; None goes by the files that exist."""
    parts = [_open_one(name, pgen) for prefix in prefixes for name in expand_braces(str(prefix))]
    if not parts:
        raise InputError("No genotypes are given. Name a PLINK file set with --bfile or --pfile.")
    genotypes = parts[0] if len(parts) == 1 else _Joined(parts)
    log.info(
        "%s%s: %s samples, %s variants.",
        genotypes.source,
        f" and {len(parts) - 1} more file set(s)" if parts[1:] else "",
        *(f"{count:,}" for count in genotypes.shape),
    )
    return genotypes


def as_genotypes(source: Any) -> Genotypes:
    """Take what ``read_plink`` takes or returns, or a pandas-plink DataArray."""
    if isinstance(source, Genotypes):
        return source
    if hasattr(source, "coords"):
        return _PandasPlink(source)
    if isinstance(source, str | PathLike | list | tuple):
        return read_plink(source)
    raise InputError(
        f"Genotypes cannot be a {type(source).__name__}. Give a PLINK prefix, or the result of "
        "read_plink or of pandas_plink.read_plink1_bin."
    )


def expand_braces(pattern: str) -> list[str]:
    """``chr{1..22}``, ``chr{01..22}`` and ``chr{1,2,X}``, as a shell expands them."""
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
    for suffix, flags in _CONVERSIONS.items():
        file = name if name.lower().endswith(suffix) else name + suffix
        if file == name or Path(file).exists():
            extra = f" {missing_extra('That', 'pgen')}" if find_spec("pgenlib") is None else ""
            raise InputError(
                f"{file} is not a PLINK file set. Convert it with: plink2 {flags.format(file)} "
                f"--make-pgen --out converted, and then use --pfile converted.{extra}"
            )


class _Joined(Genotypes):
    """File sets with the same samples, in any order, such as one for each chromosome."""

    def __init__(self, parts: list[Genotypes]) -> None:
        self._parts, self.samples, self.sexes = parts, parts[0].samples, parts[0].sexes
        self.paths = tuple(path for part in parts for path in part.paths)
        if len({part.paths[0].resolve() for part in parts}) < len(parts):
            raise InputError(f"A file set is given twice among {self.source} and the rest.")
        self.variants = pd.concat([part.variants for part in parts], ignore_index=True)
        self._starts = np.cumsum([0, *(len(part.variants) for part in parts)])
        wanted = pd.MultiIndex.from_frame(self.samples)
        self._rows = []
        for part in parts:
            own = pd.MultiIndex.from_frame(part.samples)
            self._rows.append(
                own.get_indexer(wanted) if own.nlevels == wanted.nlevels else np.array([])
            )
            if len(part.samples) != len(self._rows[-1]) or (self._rows[-1] < 0).any():
                raise InputError(
                    f"{part.paths[2]} and {parts[0].paths[2]} list different samples. Give every "
                    "file set the same samples, with plink2 --keep."
                )

    def read(self, variants: Ints, samples: Ints) -> Singles:
        counts = np.empty((len(variants), len(samples)), dtype=np.float32)
        owners = np.searchsorted(self._starts, variants, side="right") - 1
        for owner in np.unique(owners):
            own = variants[owners == owner] - self._starts[owner]
            counts[owners == owner] = self._parts[owner].read(own, self._rows[owner][samples])
        return counts


class _PandasPlink(Genotypes):
    """pandas-plink counts .bim column 6 by default; this turns its counts to column 5's."""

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

    def read(self, variants: Ints, samples: Ints) -> Singles:
        block = self._counts[variants]
        if hasattr(block, "compute"):  # The scan's own threads are busy enough.
            block = block.compute(scheduler="synchronous")
        return np.ascontiguousarray(2 - block[:, samples], dtype=np.float32)
