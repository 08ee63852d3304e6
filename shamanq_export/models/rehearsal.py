"""Find out with no weights whether a model's forward pass is one that a run can follow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

from .checkpoint import hollow_model
from .replay import watch
from .structure import find_structure
from .teacher import Config


class _NoProducts(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is nn.functional.linear:
            return args[0].new_zeros(*args[0].shape[:-1], len(args[1]))
        return function(*args, **(kwargs or {}))


@torch.no_grad()
def rehearse(config: Config, trusted: bool) -> None:
    """Every weight is a view of one zero, so the largest model takes no memory."""
    model = hollow_model(config, trusted).eval()
    structure = find_structure(model)
    for module in model.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            setattr(module, name, nn.Parameter(torch.zeros(()).expand(parameter.shape)))
    try:
        with _NoProducts():
            watch(model, structure, torch.arange(4))
    except (RuntimeError, TypeError, ValueError, AttributeError, ImportError) as error:
        raise ShamanQError(
            f"The model is not supported: its forward pass fails: {first_line(error)}."
        ) from error
