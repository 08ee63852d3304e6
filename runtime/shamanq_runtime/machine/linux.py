"""What Linux says of the machine, and of the container that the process is in."""

import math
import os
import re
import resource
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# In each version of control groups: the limit's file, the usage's file, and the page cache's key.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "file"),
    ("memory.high", "memory.current", "file"),  # above it, the kernel all but stops a process
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
)
_FAST_ENOUGH = 0.6  # of the fastest core's capacity; a slower one makes the others wait


def default_threads() -> int | None:
    return fast_cores(_allowed_cpus())


def most_threads() -> int | None:
    return min(filter(None, (len(_allowed_cpus()), container_quota())))


def _allowed_cpus() -> set[int]:
    """Return the CPUs that this process may use. The BSDs use this module, and lack affinity."""
    has_affinity = hasattr(os, "sched_getaffinity")
    return os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))


def processor_name() -> str:
    match = re.search(r"^model name\s*: (.*)", _read(Path("/proc/cpuinfo")), re.MULTILINE)
    return match[1] if match else ""


def fast_cores(cpus: set[int], devices: Path = Path("/sys/devices")) -> int:
    """Count the physical cores among `cpus`, without the efficiency cores if there are others."""

    def fact(cpu: int, name: str) -> str:
        return _read(devices / f"system/cpu/cpu{cpu}" / name).strip()

    cpus = cpus & _cpu_list(_read(devices / "cpu_core/cpus")) or cpus  # Intel names them
    capacities = {cpu: int(fact(cpu, "cpu_capacity") or 1) for cpu in cpus}
    fast = [cpu for cpu in cpus if capacities[cpu] >= _FAST_ENOUGH * max(capacities.values())]
    return len({fact(cpu, "topology/thread_siblings_list") or cpu for cpu in fast})


def _cpu_list(text: str) -> set[int]:
    """Parse a list such as 0-3,8."""
    ranges = [part.split("-") for part in text.replace(",", " ").split()]
    return {cpu for ends in ranges for cpu in range(int(ends[0]), int(ends[-1]) + 1)}


def total_memory(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int:
    """Return the machine's memory, or the container's limit if that is less."""
    limits = [
        _read(folder / limit_file).strip()
        for folder in _control_groups("memory", root, membership)
        for limit_file, _, _ in _MEMORY_FILES
    ]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *(int(limit) for limit in limits if limit.isdigit())])


def unused_memory() -> int | None:
    match = re.search(r"^MemAvailable:\s*(\d+) kB", _read(Path("/proc/meminfo")), re.MULTILINE)
    return 1024 * int(match[1]) if match else None


def memory_left_in_container(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int | None:
    """Return the bytes left under the tightest memory limit, or None if there is no limit.

    The page cache counts as free, since the kernel drops it before it kills a process.
    """
    left = []
    for folder in _control_groups("memory", root, membership):
        statistics = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
        for limit_file, usage_file, cache_key in _MEMORY_FILES:
            limit = _read(folder / limit_file).strip()
            usage = _read(folder / usage_file).strip()
            if limit.isdigit() and usage.isdigit():
                left.append(int(limit) - int(usage) + int(statistics.get(cache_key, 0)))
    return min(left, default=None)


def memory_left_under_ulimit() -> int | None:
    """Return the bytes left under `ulimit -v` and `ulimit -d`, or None if neither is set."""
    status = _read(Path("/proc/self/status"))
    left = []
    for kind, name in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        limit, _ = resource.getrlimit(kind)
        used = re.search(rf"^{name}:\s*(\d+) kB", status, re.MULTILINE)
        if limit != resource.RLIM_INFINITY and used:
            left.append(limit - 1024 * int(used[1]))
    return min(left, default=None)


def _control_groups(controller: str, root: Path, membership: Path) -> set[Path]:
    """Return the folders of this process's control group, and of those above it."""
    folders = {root, root / controller}
    for line in _read(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            base = root / controller if controllers else root
            group = Path(path.lstrip("/"))
            folders |= {base / part for part in (group, *group.parents)}
    return folders


def container_quota(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int | None:
    """Return the tightest CPU quota, in whole CPUs."""
    quotas = []
    for folder in _control_groups("cpu", root, membership):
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
