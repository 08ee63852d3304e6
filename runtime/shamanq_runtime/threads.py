"""How many threads this process can really run at once."""

import math
import os
from pathlib import Path


def usable_threads(wanted: int | None = None) -> int:
    """Threads beyond the limit would only take turns, and spin while they wait."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count for count in (wanted, cpus or 1, container_quota()) if count)


def container_quota(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int | None:
    """The tightest CPU quota of this process's control group and those above it."""
    folders = {root, root / "cpu"}
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            base, group = root / "cpu" if controllers else root, Path(path.lstrip("/"))
            folders |= {base / part for part in (group, *group.parents)}
    quotas = []
    for folder in folders:
        version_1 = f"{_read(folder / 'cpu.cfs_quota_us')} {_read(folder / 'cpu.cfs_period_us')}"
        match (_read(folder / "cpu.max") or version_1).split():
            case [quota, period] if quota.isdigit() and period.isdigit():
                quotas.append(max(1, math.floor(int(quota) / int(period))))
    return min(quotas, default=None)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
