"""A teacher whose layers stay on disk, and passes through it that take one block at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from .deferred import load_into_memory
from .placement import visiting
from .replay import Block, Shared, after_blocks, embed
from .structure import find_structure
from .teacher import Model, Origin, load_model


def load_streamed(origin: Origin) -> Model:
    """Load all but the weights of the layers and tables, which are read when they are used."""
    model = load_model(origin, deferred=True)
    structure = find_structure(model)
    names = *structure.layers, *structure.tables
    large = {model.get_submodule(name).weight for name in names}
    load_into_memory(model, but=large.__contains__)
    return model


@torch.no_grad()
def final_states(
    model: Model,
    blocks: Sequence[Block],
    windows: Tensor,
    advance: Callable[[], None] = lambda: None,
    changed: Callable[[Block], AbstractContextManager[Any]] = lambda _: nullcontext(),
) -> list[Tensor]:
    """Return the head's input on each window. A block runs as it is inside `changed`."""
    states = [embed(model, blocks[0], ids) for ids in windows]
    shared = [Shared() for _ in windows]
    for block in blocks:
        with changed(block), visiting(block.module):
            states = [*map(block, states, windows, shared)]
        advance()
    names = [block.name for block in blocks]
    return [after_blocks(model, names, *ends) for ends in zip(windows, states, strict=True)]


@contextmanager
def with_weights(model: Model, weights: Mapping[str, Tensor]) -> Iterator[None]:
    """Give the named modules other weights for a while."""
    with ExitStack() as patches:
        for name, weight in weights.items():
            patches.enter_context(patch.dict(model.get_submodule(name)._parameters, weight=weight))
        yield


@contextmanager
def with_modules(model: Model, modules: Mapping[str, nn.Module]) -> Iterator[None]:
    with ExitStack() as patches:
        for name, module in modules.items():
            parent, _, leaf = name.rpartition(".")
            patches.enter_context(patch.dict(model.get_submodule(parent)._modules, {leaf: module}))
        yield
