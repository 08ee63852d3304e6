"""Check, without any weights, that we can trace a model and that the torch engine can run it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.torch.building import add_empty_weight, with_lookup
from shamanq_runtime.engines.torch.engine import TorchEngine

from .checkpoint import meta_model
from .origin import Config, Model
from .replay import needs_replay
from .structure import Structure, find_structure
from .tracing import trace_layers


class _NoProducts(TorchFunctionMode):
    """Makes every linear layer return zeros at once."""

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is nn.functional.linear:
            return args[0].new_zeros(*args[0].shape[:-1], len(args[1]))
        return function(*args, **(kwargs or {}))


@torch.no_grad()
def check_forward_pass(config: Config, trusted: bool) -> list[int]:
    """Refuse a model whose forward pass fails, and return its Structure's `replayed_turns`.

    To save memory, all weights view one zero.
    """
    model = meta_model(config, trusted).eval()
    structure = find_structure(model)
    for module in model.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            setattr(module, name, nn.Parameter(torch.zeros(()).expand(parameter.shape)))
    try:
        with _NoProducts():
            trace = trace_layers(model, structure, torch.arange(4))
            turns = trace.turns if needs_replay(model, structure, trace) else []
            _decode_as_packed(model, structure)
    except ShamanQError:
        raise
    except Exception as error:  # a model's own code can fail in any way
        raise ShamanQError(
            f"The model is not supported: its forward pass fails: {first_line(error)}."
        ) from error
    return turns


class _Packed(nn.Module):
    """Wraps a layer and hides its attributes, so that it looks to the model like a packed one."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self._forward = layer.forward
        add_empty_weight(self, torch.float32)

    def forward(self, *args: Any) -> Any:
        return self._forward(*args)


def _decode_as_packed(model: Model, structure: Structure) -> None:
    for name in (*structure.layers, *structure.embeddings, *structure.tied):
        module = model.get_submodule(name)
        if any(module.children()) and isinstance(module, nn.Embedding):
            lookup = nn.Embedding.from_pretrained(module.weight)
            add_empty_weight(with_lookup(module, lookup), torch.float32)
        else:
            model.set_submodule(name, _Packed(module))
    cursor = Cursor(TorchEngine(model, "cpu", "", 1, 4))
    cursor.forward([0, 1, 2], 0)
    cursor.forward([3], 3)
