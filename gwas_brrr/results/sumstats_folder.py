"""Complete the folder of ``--write-sumstats``, after a scan or from the folders of its parts."""

import base64
import json
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwas_brrr.arrays import Floats
from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_order
from gwas_brrr.io.sumstats import ssf_metadata, ssf_rows
from gwas_brrr.io.sumstats.folder import (
    CORRELATION,
    DESCRIPTION,
    NOT_REPORTED,
    FolderDescription,
    read_correlation,
    read_description,
    write_description,
)
from gwas_brrr.results.streamed import OutputKind

log = logging.getLogger(__name__)

_STANDARD_CHROMOSOMES = {str(number) for number in range(1, 26)}


@dataclass(frozen=True)
class RowFacts:
    """The counts, chromosomes and null covariance of some variants' rows."""

    n_rows: int = 0
    n_nonstandard: int = 0  # variants without a position, or whose alleles are not bases
    left_out: dict[str, int] = field(default_factory=dict)  # rows, by reason
    chromosomes: dict[str, str] = field(default_factory=dict)  # each key's label in the files
    # The sum of the variants' null covariances, if those depend on the variants; see ``packed``.
    covariance: str | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def is_sorted(self) -> bool:
        """Whether the chromosomes' numbers rise, as they do not where MT precedes X."""
        labels = map(self.chromosomes.__getitem__, sorted(self.chromosomes, key=chromosome_order))
        return all(a < b for a, b in pairwise(map(chromosome_order, labels)))


def packed(covariance: Floats) -> str:
    """Store a symmetric matrix as text: its lower triangle's bytes, in Base64."""
    return _encoded(covariance[np.tril_indices(len(covariance))])


def _encoded(values: Floats) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _decoded(text: str) -> Floats:
    return np.frombuffer(base64.b64decode(text), "<f8")


class SumstatsFolder(OutputKind):
    flag, suffix, is_folder = "--write-sumstats", ".sumstats", True

    def joined(self, facts: Iterable[Any]) -> Any:
        total, left_out, covariance = RowFacts(), Counter[str](), None
        for one in (RowFacts(**content) for content in facts):
            left_out.update(one.left_out)
            if one.covariance is not None:
                covariance = _decoded(one.covariance) + (0 if covariance is None else covariance)
            total = RowFacts(
                total.n_rows + one.n_rows,
                total.n_nonstandard + one.n_nonstandard,
                chromosomes=total.chromosomes | one.chromosomes,
            )
        text = None if covariance is None else _encoded(covariance)
        return replace(total, left_out=dict(left_out), covariance=text).to_json()

    def without_repeats(self, facts: Any, repeats: Iterable[bytes]) -> Any:
        return facts | {"n_rows": facts["n_rows"] - sum(1 for _ in repeats)}

    def widening(self, header: bytes, widest: bytes) -> Callable[[bytes], bytes] | None:
        lacks_markers = (header, widest) == (ssf_rows.header(False), ssf_rows.header(True))
        return ssf_rows.with_marker if lacks_markers else None

    def log(self, facts: Any) -> None:
        total = RowFacts(**facts)
        level = logging.INFO if total.n_rows else logging.WARNING
        log.log(level, "The summary files hold %s rows in all.", f"{total.n_rows:,}")
        if reasons := [f"{n:,} {reason}" for reason, n in sorted(total.left_out.items()) if n]:
            log.info("Rows left out of the summary files: %s.", ", ".join(reasons))
        labels = total.chromosomes.items()
        if renamed := [f"{key} as {label}" for key, label in labels if key != label.upper()]:
            log.info("The summary files write chromosome %s, as GWAS-SSF asks.", listing(renamed))
        if others := [label for _, label in labels if label not in _STANDARD_CHROMOSOMES]:
            log.info(
                "GWAS-SSF has no number for chromosome %s. Those rows are written, but the GWAS "
                "Catalog would refuse them.",
                listing(others),
            )
        if total.n_nonstandard:
            log.warning(
                "%s variant(s) lack a position, or have alleles that are not bases. They are "
                "written, but the GWAS Catalog would refuse them.",
                f"{total.n_nonstandard:,}",
            )

    def finish_merged(self, folder: Path, parts: Sequence[Path], facts: Any) -> None:
        descriptions = [read_description(part) for part in parts]
        builds = {one.build: part for one, part in zip(descriptions, parts, strict=True)}
        builds.pop(NOT_REPORTED, None)
        if len(builds) > 1:
            (build, part), (other, second), *_ = builds.items()
            raise InputError(
                f"{part} was written with --build {build}, and {second} with {other}. Repeat the "
                "scan whose build is wrong."
            )
        whole = replace(descriptions[0], shard=None, build=next(iter(builds), NOT_REPORTED))
        finish_folder(folder, whole, read_correlation(parts[0], whole).to_numpy(), facts)

    def own_files(self, folder: Path) -> list[str]:
        try:
            traits = json.loads((folder / DESCRIPTION).read_bytes())["traits"]
            files = [Path(trait["file"]).name for trait in traits]
        except (OSError, ValueError, KeyError, TypeError):
            return []
        return [DESCRIPTION, CORRELATION, *files, *(name + ssf_metadata.SUFFIX for name in files)]


def finish_folder(
    folder: Path, description: FolderDescription, covariance: Floats, facts: Any
) -> None:
    """Write all but the rows. ``covariance`` is the z-scores', unless ``facts`` hold that."""
    total, names = RowFacts(**facts), description.trait_names
    if total.covariance is not None:
        lower = np.zeros_like(covariance)
        lower[np.tril_indices(len(names))] = _decoded(total.covariance)
        covariance = lower + np.tril(lower, -1).T
    for trait in description.traits:
        ssf_metadata.write_metadata(folder, description, trait, total.is_sorted)
    write_description(folder, description, pd.DataFrame(_as_correlation(covariance), names, names))


def _as_correlation(covariance: Floats) -> Floats:
    """Scale to a diagonal of 1. A trait without variance is uncorrelated."""
    scales = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = np.clip((covariance + covariance.T) / 2 / np.outer(scales, scales), -1, 1)
    np.fill_diagonal(correlation, 1)
    return np.asarray(correlation)
