"""Take a finished scan's rows (``--from-scan``) in place of testing the regions again."""

import logging
from dataclasses import replace
from pathlib import Path

from gwas_brrr.checks import listing
from gwas_brrr.errors import InputError
from gwas_brrr.options.scan import Request, ScanOptions
from gwas_brrr.results.merge import read_scan
from gwas_brrr.results.record import ScanResult
from gwas_brrr.results.rows import Place
from gwas_brrr.results.table import PLACE, places, reported_test, threshold
from gwas_brrr.running.fingerprint import (
    FILE_TIMES,
    REGIONS,
    SHARD,
    checks_variance,
    differences,
    stale_advice,
)
from gwas_brrr.sources.unequal_variance import CORRECTIONS
from gwas_brrr.variants.regions import Region

log = logging.getLogger(__name__)

# These leave p_omnibus as it is, or differ between the chromosomes of a merged scan.
_FREE = {REGIONS, SHARD, FILE_TIMES, "genotypes", "--permutations", "--permute-below", "--engine"}


def earlier_scan(request: Request[ScanOptions]) -> tuple[ScanResult, Request[ScanOptions]]:
    """Read the scan, and put its regions into the request if no others are given."""
    path = Path(str(request.options.from_scan))
    if request.options.shard != "1/1":
        raise InputError("--from-scan takes a whole scan. Leave out --shard.")
    scan = read_scan(path)
    if reported_test(scan.table) != "omnibus":
        raise InputError(
            f"{path} has regions from release 0.1.0, without the p_omnibus that signals are chosen "
            "by. Repeat that scan."
        )
    log.info("Signals are sought in %s, at its threshold of %.3g.", path, threshold(scan.table))
    if request.regions.regions is not None or request.regions.tile_kb is not None:
        return scan, request
    if request.regions.flank_kb:
        raise InputError(f"The regions of {path} already hold their flanks. Leave out --flank-kb.")
    tested = scan.table[scan.table["status"] == "ok"]
    return scan, replace(request, regions=replace(request.regions, regions=tested[PLACE]))


def require_same_study(
    scan: ScanResult, path: object, fingerprint: dict[str, str], regions: list[Region]
) -> None:
    saved, table = scan.record.fingerprint, scan.table
    # Today's corrections follow from the data, and a merged scan may hold other chromosomes' too.
    free = _FREE | ({*CORRECTIONS.values()} if checks_variance(saved) else set())
    if saved and (changed := [one for one in differences(saved, fingerprint) if one not in free]):
        raise InputError(
            f"{path} comes from a run with different {', '.join(changed)}. Give --from-scan the "
            f"scan's own inputs and options.{stale_advice(saved, fingerprint)}"
        )
    known, hits = set(map(Place.of, regions)), table[table["p_omnibus"] < threshold(table)]
    if absent := [place.region for place in places(hits) if place not in known]:
        raise InputError(
            f"The significant region(s) {listing(absent)} of {path} are not among these regions. "
            "Give the scan's own --regions and --flank-kb, or neither, and no --chr or --gene."
        )
