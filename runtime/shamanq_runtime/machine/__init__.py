"""The cores and the memory that this process can really use. Each system has a module."""

import os
import sys

if sys.platform == "win32":
    from . import windows as _system
elif sys.platform == "darwin":
    from . import macos as _system
else:
    from . import linux as _system

processor_name = _system.processor_name
total_memory = _system.total_memory


def usable_threads(wanted: int | None = None) -> int:
    """Threads beyond the limit would only take turns, and spin while they wait."""
    limits = wanted or _system.default_threads(), _system.most_threads(), os.cpu_count() or 1
    return min(count for count in limits if count)
