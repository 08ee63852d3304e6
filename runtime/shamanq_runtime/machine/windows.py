"""What Windows says of the machine."""

import ctypes
import struct
import sys

assert sys.platform == "win32"

import winreg  # noqa: E402 - mypy must know the system first

_KERNEL = ctypes.WinDLL("kernel32")
_CORES = 0  # RelationProcessorCore


def default_threads() -> int | None:
    """Count the physical cores, without the efficiency cores if there are others."""
    size = ctypes.c_uint32()
    _KERNEL.GetLogicalProcessorInformationEx(_CORES, None, ctypes.byref(size))
    records = ctypes.create_string_buffer(size.value)
    if not _KERNEL.GetLogicalProcessorInformationEx(_CORES, records, ctypes.byref(size)):
        return None
    offset = 0
    classes = []
    while offset < size.value:
        _, length, _, efficiency_class = struct.unpack_from("IIBB", records, offset)
        offset += length
        classes.append(efficiency_class)
    return classes.count(max(classes))


def most_threads() -> int | None:
    """Count the processors that this process may use. With over 64, the masks say nothing."""
    allowed = ctypes.c_size_t()
    present = ctypes.c_size_t()
    this_process = ctypes.c_void_p(-1)
    _KERNEL.GetProcessAffinityMask(this_process, ctypes.byref(allowed), ctypes.byref(present))
    return allowed.value.bit_count() if allowed.value != present.value else None


def total_memory() -> int:
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own size
    _KERNEL.GlobalMemoryStatusEx(status)
    return int(status[1])


def processor_name() -> str:
    path = r"HARDWARE\DESCRIPTION\System\CentralProcessor\0"
    with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, path) as key:
        return str(winreg.QueryValueEx(key, "ProcessorNameString")[0]).strip()
