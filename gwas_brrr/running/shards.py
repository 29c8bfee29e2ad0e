"""Divide a scan's regions among separate runs."""

import re

from gwas_brrr.errors import InputError


def parse_shard(shard: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", str(shard))
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard must be I/N with I from 1 to N, such as 3/10, not {shard!r}.")
    return int(match[1]), int(match[2])


def shard_members(shard: str, n_regions: int) -> range:
    """The numbers of the regions that the shard ``I/N`` tests."""
    number, n_shards = parse_shard(shard)
    return range(n_regions * (number - 1) // n_shards, n_regions * number // n_shards)
