"""Random streams named by purpose, so that a resumed run draws what an unbroken one does."""

import hashlib

import torch


def generator_for(seed: int, *purpose: object) -> torch.Generator:
    """Always on the CPU, so that every device gets the same numbers."""
    digest = hashlib.sha256(repr((seed, *purpose)).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))
