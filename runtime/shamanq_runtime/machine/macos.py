"""What macOS says of the machine."""

import os
import subprocess


def default_threads() -> int | None:
    """Count the performance cores."""
    answer = _sysctl("hw.perflevel0.physicalcpu")
    return int(answer) if answer.isdigit() else None


def most_threads() -> int | None:
    return os.cpu_count()


def total_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def processor_name() -> str:
    return _sysctl("machdep.cpu.brand_string")


def _sysctl(name: str) -> str:
    command = ["/usr/sbin/sysctl", "-n", name]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
