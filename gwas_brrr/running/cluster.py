"""Make sure that a Dask cluster runs the same gwas-brrr as this process."""

from collections.abc import Callable
from functools import cache
from typing import Any

from gwas_brrr.errors import InputError


def _describer() -> Callable[[], str]:
    def describe() -> str:
        """Nested and with its own imports, so that it is sent whole to a worker that lacks it."""
        import zlib
        from pathlib import Path

        try:
            import gwas_brrr
        except ImportError:
            return "no gwas-brrr"
        sources = sorted(Path(gwas_brrr.__file__).parent.rglob("*.py"))
        checksum = zlib.crc32(b"".join(path.read_bytes().replace(b"\r", b"") for path in sources))
        return f"gwas-brrr {gwas_brrr.__version__} (code {checksum:08x})"

    return describe


own_version = cache(_describer())


def require_same_versions(client: Any) -> None:
    for address, version in client.run(_describer()).items():
        require_version(f"The Dask worker at {address}", version, own_version())


def require_version(who: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise InputError(
            f"{who} has {theirs}, but this run uses {ours}, so their results could differ. "
            "Install the same version everywhere, and restart the cluster."
        )
