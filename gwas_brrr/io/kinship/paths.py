"""Find a relationship matrix and the files beside it, each of which may be compressed."""

from pathlib import Path

from gwas_brrr.io.text import FilePath, require_file

_COMPRESSIONS = (".gz", ".bgz", ".zst")
_SUFFIXES = ("", ".grm.bin", ".bin", ".rel", ".grm.sp", ".kin0")


def find_matrix(given: FilePath) -> Path:
    """Return the file, or the one that GCTA, PLINK or KING wrote for this prefix."""
    names = (f"{given}{suffix}{end}" for end in ("", *_COMPRESSIONS) for suffix in _SUFFIXES)
    return require_file(next(filter(Path.is_file, map(Path, names)), given))


def uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSIONS else path


def beside(path: Path, old: str, new: str) -> Path:
    """Swap a name's ending. Prefer a file compressed as ``path`` is; if none exists, no suffix."""
    plain = uncompressed(path)
    other = plain.name.removesuffix(old) + new
    ends = (path.name.removeprefix(plain.name), "", *_COMPRESSIONS)
    found = filter(Path.is_file, (path.with_name(other + end) for end in ends))
    return next(found, path.with_name(other))
