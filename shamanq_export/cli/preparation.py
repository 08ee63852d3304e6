"""Ready the process for a command that computes."""

import ctypes
import sys

import click

from shamanq_runtime.extras import require_export
from shamanq_runtime.threads import usable_threads

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

trust_option = click.option(
    "--trust-remote-code", is_flag=True, help="Run code that comes with the teacher."
)


def prepare(command: str) -> None:
    require_export(f"`{command}`")
    import torch

    from ..models.teacher import silence_transformers

    silence_transformers()
    torch.set_num_threads(usable_threads(torch.get_num_threads()))
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Keep freed tensors for reuse: mapping them anew on every step costs a page fault per 4 kB.
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 1 << 30)
