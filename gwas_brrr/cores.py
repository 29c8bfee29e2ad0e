"""Count the cores that a scheduler or a container allows."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def allowed_cores() -> int:
    """Return the least of the affinity, Slurm's allocation and every enclosing cgroup's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    slurm = os.environ.get("SLURM_CPUS_PER_TASK", "")
    limits = [cores or 1, int(slurm) if slurm.isdecimal() else 0, *map(_quota, _cgroup_folders())]
    return min(limit for limit in limits if limit > 0)


def _cgroup_folders() -> Iterator[Path]:
    yield from (_CGROUPS, _CGROUPS / "cpu")  # A container sees its own group as the root.
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(group.lstrip("/"))
                for mount in {controllers, controllers and "cpu"}:
                    yield from (_CGROUPS / mount / folder for folder in (own, *own.parents))


def _quota(folder: Path) -> int:
    """Read a cgroup's CPU quota, in cores; not positive if there is none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with suppress(OSError, ValueError):
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            return math.ceil(int(quota) / int(period))
    return 0
