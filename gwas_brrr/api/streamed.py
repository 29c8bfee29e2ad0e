"""Write a scan's outputs by variant where a caller in Python asks for them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from gwas_brrr.errors import InputError
from gwas_brrr.results.record import ScanResult
from gwas_brrr.results.streamed import holds_input, output_kinds, require_place
from gwas_brrr.running.spool import Spool


class Destinations(NamedTuple):
    paths: dict[str, Path]  # by flag
    spool: Spool | None

    def write(self, result: ScanResult) -> None:
        for kind, write in result.pending:
            kind.log(write(self.paths[kind.flag]).facts)


@contextmanager
def destinations(given: Mapping[str, Any]) -> Iterator[Destinations]:
    """Check the paths that the keywords give, and hold a spool beside one of them."""
    paths = {}
    for kind in output_kinds():
        if (value := given.get(kind.keyword)) is None or value is False:
            continue
        if not isinstance(value, str | PathLike) or not str(value):
            raise InputError(
                f"{kind.keyword} takes the path to write, such as 'scan{kind.suffix}', not "
                f"{value!r}."
            )
        if not kind.is_folder and not str(value).endswith((".gz", ".bgz")):
            raise InputError(f"{kind.keyword}: the file is compressed, so end {value} with .gz.")
        paths[kind.flag] = path = Path(value)
        if not path.name:
            raise InputError(
                f"{kind.keyword} needs a folder with a name, such as 'scan{kind.suffix}', not "
                f"{str(value)!r}."
            )
        require_place(kind, path)
        if holds_input(path, _paths_in(given["sumstats"])):
            raise InputError(
                f"{kind.keyword}: writing {path} could overwrite the sumstats that are read from "
                "there. Choose another path."
            )
    if not paths:
        yield Destinations(paths, None)
        return
    try:
        for path in paths.values():
            path.parent.mkdir(parents=True, exist_ok=True)
        temporary = TemporaryDirectory(".partial", f".{path.name}.", path.parent)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Choose a folder that you may write to."
        ) from error
    with temporary as folder:
        yield Destinations(paths, Spool(Path(folder)))


def _paths_in(given: object) -> Iterator[str | PathLike[str]]:
    """Yield the paths in an argument, however its lists and dicts are nested."""
    if isinstance(given, str | PathLike):
        yield given
    elif isinstance(given, Mapping | list | tuple):
        for part in given.values() if isinstance(given, Mapping) else given:
            yield from _paths_in(part)
