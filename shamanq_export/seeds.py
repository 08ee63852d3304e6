"""Random generators named by purpose, so that a resumed run draws what an unbroken one does."""

import hashlib

import torch


def generator_for(seed: int, *purpose: object) -> torch.Generator:
    """Return a generator that depends only on the seed and the purpose.

    It is always on the CPU, so that every device gets the same numbers. Results depend on the
    wording of each purpose, so never change one.
    """
    digest = hashlib.sha256(repr((seed, *purpose)).encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))


def shuffled_epochs(count: int, epochs: int, generator: torch.Generator) -> list[int]:
    """Return the indices below `count` once for each epoch, in a new order each time."""
    orders = (torch.randperm(count, generator=generator).tolist() for _ in range(epochs))
    return [index for order in orders for index in order]
