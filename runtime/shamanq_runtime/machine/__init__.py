"""The cores and the memory that this process can really use. Each system has a module."""

import os
import sys

if sys.platform == "win32":
    from . import windows as _system
elif sys.platform == "darwin":
    from . import macos as _system
else:
    from . import linux as _system

_USUALLY_AVAILABLE = 0.7  # of the memory, where the system is not asked

processor_name = _system.processor_name
total_memory = _system.total_memory


def memory_left_under_limits() -> int | None:
    """Return the bytes left under this process's tightest memory limit, or None if it has none."""
    if sys.platform == "linux":
        limits = _system.memory_left_in_container(), _system.memory_left_under_ulimit()
        return min((left for left in limits if left is not None), default=None)
    return None


def available_memory() -> int:
    """Return about how many bytes this process could fill, if the system dropped its file cache."""
    if sys.platform == "linux":
        known = _system.unused_memory(), _system.memory_left_in_container()
        return min((size for size in known if size is not None), default=total_memory())
    return int(_USUALLY_AVAILABLE * total_memory())


def usable_threads(wanted: int | None = None) -> int:
    """Return the wanted or the default number of threads, but no more than can run at once.

    Further threads would only take turns, and spin while they wait.
    """
    limits = wanted or _system.default_threads(), _system.most_threads(), os.cpu_count() or 1
    return min(count for count in limits if count)
