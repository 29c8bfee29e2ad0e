"""Count the cores that a scheduler or a container allows."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",  # The first is set only with --cpus-per-task.
    "NSLOTS",  # SGE
    "LSB_DJOB_NUMPROC",  # LSF, on all hosts together
    "PBS_NUM_PPN",  # Torque
    "PBS_NP",  # Torque, on all hosts together
    "NCPUS",  # PBS Pro and OpenPBS
    "PBS_NCPUS",  # the same at some sites
)


def allowed_cores() -> int:
    """Return the least of the affinity, a scheduler's grant and the enclosing cgroups' quotas."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, *_granted(), *map(_quota, cgroup_folders("cpu"))]
    return min(limit for limit in limits if limit > 0)


def _granted() -> list[int]:
    counts = [os.environ.get(name, "").strip() for name in _SCHEDULER_VARIABLES]
    # LSF lists hosts and their cores, and starts the job on the first.
    counts += os.environ.get("LSB_MCPU_HOSTS", "").split()[1:2]
    return [int(count) for count in counts if count.isdecimal()]


def cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of the cgroups that enclose this process, for one of their controllers."""
    yield from (_CGROUPS, _CGROUPS / controller)  # A container sees its own group as the root.
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(group.lstrip("/"))
                for mount in {controllers, controllers and controller}:
                    yield from (_CGROUPS / mount / folder for folder in (own, *own.parents))


def _quota(folder: Path) -> int:
    """Read a cgroup's CPU quota, in cores; not positive if there is none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with suppress(OSError, ValueError):
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            return math.ceil(int(quota) / int(period))
    return 0
