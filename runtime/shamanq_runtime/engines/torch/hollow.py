"""Build a transformers model without allocating its weights."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_parameter_registration_hook
from torch.overrides import TorchFunctionMode

_FACTORIES = (torch.empty, torch.zeros, torch.randn)
_LARGEST_BUFFER = 1 << 24  # values; a larger new matrix can only be a weight


@contextmanager
def hollow_parameters() -> Iterator[None]:
    """Put new parameters on the meta device. Buffers, such as RoPE's, are really computed."""
    with register_module_parameter_registration_hook(_on_meta), _LargeTensorsOnMeta():
        yield


def _on_meta(_module: nn.Module, _name: str, parameter: nn.Parameter) -> Any:
    return parameter if parameter.is_meta else nn.Parameter(parameter.to("meta"))


class _LargeTensorsOnMeta(TorchFunctionMode):
    """A tensor is allocated before it becomes a parameter, and one of experts can take 30 GB."""

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in _FACTORIES:
            shape = function(*args, **kwargs | {"device": "meta"}).shape
            if math.prod(shape) > _LARGEST_BUFFER:
                kwargs = kwargs | {"device": "meta"}
        return function(*args, **kwargs)
