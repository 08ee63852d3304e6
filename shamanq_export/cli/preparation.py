"""Ready the process for a command that computes."""

import ctypes
import os
import sys
import tempfile

import click

from shamanq_formats import ShamanQError
from shamanq_runtime.extras import require_export
from shamanq_runtime.machine import usable_threads

# Parameters of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

trust_option = click.option(
    "--trust-remote-code", is_flag=True, help="Run code that comes with the teacher."
)


def prepare(command: str) -> None:
    require_export(f"`{command}`")
    _check_temporary_folder()
    os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")  # for solvers that MPS lacks
    import torch

    from ..model.origin import silence_transformers

    silence_transformers()
    torch.set_num_threads(usable_threads(torch.get_num_threads()))
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Keep freed tensors for reuse: mapping them anew on every step costs a page fault per 4 kB.
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 1 << 30)


def _check_temporary_folder() -> None:
    """Refuse a full temporary folder. Libraries write there on import, and fail obscurely."""
    try:
        with tempfile.TemporaryFile(buffering=0) as file:
            for _ in range(16):
                file.write(bytes(1 << 12))
    except OSError as error:
        raise ShamanQError(
            f"Cannot write a temporary file: {error.strerror}. "
            "Free some space, or set TMPDIR to another folder."
        ) from error
