"""Choose the outputs by variant that a scan is asked for."""

import logging
from dataclasses import replace
from pathlib import Path

from gwas_brrr import defaults
from gwas_brrr.assoc.ownership import Ownership
from gwas_brrr.assoc.streaming import Streams, VariantWriter
from gwas_brrr.assoc.study import Study
from gwas_brrr.assoc.sumstats_writer import sumstats_writer
from gwas_brrr.assoc.variant_rows import VariantRows
from gwas_brrr.errors import InputError
from gwas_brrr.options.scan import Request, ScanOptions
from gwas_brrr.results.record import ScanResult, ScanSettings
from gwas_brrr.results.streamed import PendingOutput, output_kinds
from gwas_brrr.results.streamed_parts import joined_output
from gwas_brrr.variants.masks import MIN_CARRIERS

log = logging.getLogger(__name__)


def _writers(request: Request[ScanOptions], study: Study) -> list[VariantWriter]:
    writers: list[VariantWriter] = []
    if request.options.variants:
        writers.append(VariantRows(study.sources, study.regions, request.options.shuffle))
        _log_variants(study.settings)
    if request.options.write_sumstats:
        writers.append(sumstats_writer(request.options, study))
    return writers


def _log_variants(settings: ScanSettings) -> None:
    if settings.is_rare:
        log.info(
            "--variants tests each of the genes' rare variants alone, whatever its masks and "
            "weight, if it has at least %d copies (see --pool-mac).",
            max(settings.pool_mac + 1, MIN_CARRIERS),
        )
    elif settings.weights != "flat":
        log.info("--variants tests each of the regions' variants alone, whatever its weight.")


def scan_streams(request: Request[ScanOptions], study: Study) -> Streams | None:
    if not (writers := _writers(request, study)):
        return None
    ownership = Ownership.of(study.regions, study.sources.table)
    return Streams.of(writers, ownership, study.fingerprint, study.sources.n_samples)


def with_default_windows(request: Request[ScanOptions]) -> Request[ScanOptions]:
    """Cover the genome in windows, if rows by variant are asked for without any regions."""
    places = request.regions
    if not request.options.writes_by_variant or places.regions is not None or places.tile_kb:
        return request
    log.info(
        "No regions are given, so windows cover the genome (--tile-kb %g).", defaults.WINDOW_KB
    )
    return replace(request, regions=replace(places, tile_kb=defaults.WINDOW_KB))


def carried_over(earlier: ScanResult, options: ScanOptions) -> list[PendingOutput]:
    """Plan to copy those outputs of the scan behind ``--from-scan`` that are asked for again."""
    path, pending = Path(str(options.from_scan)), []
    for kind in output_kinds():
        is_there = kind.flag in earlier.record.streamed
        if not getattr(options, kind.keyword):
            if is_there:
                log.info("The %s of %s is not copied; %s does so.", kind.suffix, path, kind.flag)
        elif is_there:
            log.info("--from-scan tests no variant again, so its %s is copied.", kind.suffix)
            pending.append(joined_output(kind, {path: earlier.record}))
        else:
            raise InputError(
                f"--from-scan tests no variant again, and {path} was scanned without {kind.flag}. "
                f"Repeat that scan with {kind.flag}, or leave it out here."
            )
    return pending
