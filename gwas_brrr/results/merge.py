"""Join the tables of shards, or of scans of different chromosomes."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.io.chromosomes import chromosome_key
from gwas_brrr.options.scan import parse_shard
from gwas_brrr.results.effects import leading_effects
from gwas_brrr.results.failures import is_of_search
from gwas_brrr.results.mask_table import in_order, read_masks_table
from gwas_brrr.results.record import ScanRecord, ScanResult, beside, record_path
from gwas_brrr.results.rows import SHUFFLED, Place, ScanRow
from gwas_brrr.results.signals import with_signals
from gwas_brrr.results.streamed_parts import joined_outputs
from gwas_brrr.results.table import finish_table, read_scan_rows
from gwas_brrr.running.fingerprint import (
    FILE_TIMES,
    READING,
    REGIONS,
    SHARD,
    checks_variance,
    differences,
    stale_advice,
    warn_of_families,
)
from gwas_brrr.sources.unequal_variance import CORRECTIONS
from gwas_brrr.sources.variance_probes import MAY_BE_SEX_LINKED

log = logging.getLogger(__name__)

_GO_ON = "or add --allow-missing to merge without"


def read_scan(path: Path) -> ScanResult:
    """Read one whole scan. Without its record, only the table is known."""
    rows, record = read_scan_rows(path), _record_beside(path)
    if record and record.settings.shard:
        raise InputError(f"{path} is one shard of a scan. Join the shards with merge first.")
    if record:
        _require_every_row(path, rows, record)
        for warning in filterfalse(is_of_search, record.warnings):
            log.warning("%s", warning)
    else:
        log.warning("%s is missing, so the scan's options cannot be checked.", record_path(path))
    table = finish_table(rows)
    masks = _masks({path: record} if record else {}, table)
    return ScanResult(table, record or ScanRecord(n_rows=len(rows)), masks=masks)


def _masks(records: dict[Path, ScanRecord], table: pd.DataFrame) -> pd.DataFrame | None:
    """Read the tables of masks beside these scans' tables, if they are of rare variants."""
    parts = []
    for path, record in records.items():
        if record.n_masks is not None:
            file = beside(path, ".masks.tsv")
            if not file.exists():
                raise InputError(f"{file} is missing. Keep it beside {path}, as the scan wrote it.")
            parts.append(read_masks_table(file, record.n_masks))
    return in_order(pd.concat(parts), table) if parts else None


def _record_beside(path: Path) -> ScanRecord | None:
    return ScanRecord.read(record_path(path)) if record_path(path).exists() else None


def _require_every_row(path: Path, rows: list[ScanRow], record: ScanRecord) -> None:
    if len(rows) != record.n_rows:
        raise InputError(
            f"{path} has {len(rows):,} rows, but its scan wrote {record.n_rows:,}. Q-values need "
            "every row: copy the file again, or repeat that scan."
        )


def merge_scans(paths: Sequence[Path], allow_missing: bool) -> ScanResult:
    tables = [read_scan_rows(path) for path in paths]
    _require_disjoint(paths, tables)
    _require_one_kind(paths, tables)
    records = {}
    for path, rows in zip(paths, tables, strict=True):
        log.info("%s: %s regions.", path, f"{len(rows):,}")
        if not (record := _record_beside(path)):
            absent = record_path(path)
            problem = f"{absent} is missing, so {path} cannot be checked against the rest"
            if not allow_missing:
                raise InputError(f"{problem}. Keep it beside its table, {_GO_ON} that check.")
            log.warning("%s.", problem)
            continue
        records[path] = record
        _require_every_row(path, rows, record)
    _require_corrected(records, dict(zip(paths, tables, strict=True)))
    _require_one_study(records)
    newest = max((one.fingerprint for one in records.values()), key=checks_variance, default={})
    for path, record in records.items():
        warn_of_families(path, record.fingerprint, newest)
    _require_all_shards(records, allow_missing)
    pending = joined_outputs(
        {path: records.get(path, ScanRecord()) for path in paths}, allow_missing
    )

    # A scan of one chromosome's files lists the other chromosomes' regions as not genotyped.
    every = sorted((row for rows in tables for row in rows), key=lambda row: not _is_stand_in(row))
    table = finish_table(list({row.place: row for row in every}.values()))
    if table["n_samples"].nunique() > 1:
        raise InputError(
            f"The tables {listing(paths, 3)} have different numbers of samples. Merge only scans "
            "of one study."
        )
    _repeat_logs(list(records.values()))
    record = _joined(list(records.values()), table)
    if len(paths) == len(records) == 1:  # Signals hold only at the threshold of their own scan.
        record = replace(record, signals=records[paths[0]].signals)
    masks = _masks(records, table)
    record = replace(record, n_masks=None if masks is None else len(masks))
    table = with_signals(table, record.signals or [])
    return ScanResult(table, record, masks=masks, pending=pending)


def _is_stand_in(row: ScanRow) -> bool:
    return row.status == "chromosome_not_genotyped"


def _require_disjoint(paths: Sequence[Path], tables: list[list[ScanRow]]) -> None:
    owner: dict[Place, int] = {}
    for number, rows in enumerate(tables):
        for row in filterfalse(_is_stand_in, rows):
            first = owner.setdefault(row.place, number)
            if first != number:
                raise InputError(
                    f"The region {row.region} is repeated: it is in both {paths[first]} and "
                    f"{paths[number]}. Give each shard once, and leave out earlier merged tables."
                )


def _require_one_kind(paths: Sequence[Path], tables: list[list[ScanRow]]) -> None:
    kinds = {row.control: path for path, rows in zip(paths, tables, strict=True) for row in rows}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[SHUFFLED]} is a negative control, made with --shuffle, and {kinds[None]} is "
            "not. Merge each kind on its own."
        )


def _require_corrected(records: dict[Path, ScanRecord], rows: dict[Path, list[ScanRow]]) -> None:
    """Refuse an earlier release's rows on chromosomes of a kind that another scan corrects."""
    for path, record in records.items():
        if not checks_variance(record.fingerprint):
            labels = {chromosome_key(row.chrom) for row in rows[path] if row.status == "ok"}
            needed = {CORRECTIONS[label in MAY_BE_SEX_LINKED] for label in labels}
            needed |= {CORRECTIONS[False]} if any(map(str.isdecimal, labels)) else set()
            for other_path, other in records.items():
                if needed & other.fingerprint.keys():
                    advice = stale_advice(record.fingerprint, other.fingerprint)
                    raise InputError(f"{path} cannot be merged with {other_path}.{advice}")


def _require_one_study(records: dict[Path, ScanRecord]) -> None:
    """Refuse scans with different inputs. Whole scans may differ in regions and genotypes."""
    pairs = list(records.items())
    for path, record in pairs[1:]:
        first_path, first = pairs[0]
        free = {SHARD, FILE_TIMES}
        if not (first.settings.shard or record.settings.shard):
            free |= {REGIONS, READING, "genotypes", *CORRECTIONS.values()}
        changed = [p for p in differences(first.fingerprint, record.fingerprint) if p not in free]
        if len({parse_shard(r.settings.shard or "1/1")[1] for r in (first, record)}) > 1:
            changed.append("numbers of shards")
        if changed:
            both = first.fingerprint, record.fingerprint
            raise InputError(
                f"{first_path} and {path} do not match: they come from runs with different "
                f"{', '.join(changed)}. Repeat one with the other's inputs and options."
                f"{stale_advice(*both) or stale_advice(*both[::-1])}"
            )


def _require_all_shards(records: dict[Path, ScanRecord], allow_missing: bool) -> None:
    shards = [parse_shard(shard) for r in records.values() if (shard := r.settings.shard)]
    if not shards:
        return
    present, total = {number for number, _ in shards}, shards[0][1]
    if absent := [number for number in range(1, total + 1) if number not in present]:
        problem = f"Shard(s) {listing(absent, 20)} of {total} are missing"
        if not allow_missing:
            raise InputError(f"{problem} beside {next(iter(records))}. Run them, {_GO_ON} them.")
        log.warning("%s: ranks and q-values cover only the regions that are here.", problem)


def _repeat_logs(records: list[ScanRecord]) -> None:
    """Repeat the scans' notes and warnings, so that the merged log and report stand alone."""
    for note in dict.fromkeys(note for record in records for note in record.notes):
        log.info("%s", note)
    for warning in dict.fromkeys(warning for record in records for warning in record.warnings):
        log.warning("%s", warning)


def _joined(records: list[ScanRecord], table: pd.DataFrame) -> ScanRecord:
    if not records:
        return ScanRecord(n_rows=len(table))
    first = records[0]
    estimates = [record.heritabilities for record in records if record.heritabilities]
    structure = [record.has_structure for record in records if record.has_structure is not None]
    duplicates = [record.n_duplicates for record in records if record.n_duplicates is not None]
    names = first.traits if estimates else []
    is_checked = all(record.checked_covariates is not None for record in records)
    parts = (pair for record in records for pair in record.fingerprint.items())
    corrections = {part: value for part, value in parts if part in CORRECTIONS.values()}
    return ScanRecord(
        first.fingerprint | corrections | {SHARD: "1/1"},
        len(table),
        first.traits,
        {name: float(np.mean([one[name] for one in estimates])) for name in names},
        leading_effects([one for record in records for one in record.effects], table),
        has_structure=any(structure) if structure else None,
        checked_covariates=first.checked_covariates if is_checked else None,
        unequal_variance={k: v for record in records for k, v in record.unequal_variance.items()},
        n_duplicates=max(duplicates, default=None),
        settings=replace(first.settings, shard=None),
    )
