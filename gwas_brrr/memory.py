"""Count the memory that the machine, a scheduler or a container allows."""

import os
import sys
from contextlib import suppress

from gwas_brrr.cores import cgroup_folders


def allowed_memory() -> int:
    """Return the least of the machine's bytes, ``ulimit -v`` and the enclosing cgroups' limits."""
    limits = [sys.maxsize]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for folder in cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):  # versions 2 and 1
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limit for limit in limits if limit > 0)
