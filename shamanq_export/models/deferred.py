"""Weights that stay in their checkpoint, and are read anew whenever they are used.

transformers still does the loading, with its renaming, its merging of experts and its
dequantizing. It is handed tensors that note these operations, and carry them out at each read.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any
from unittest.mock import patch

import torch
from safetensors import safe_open
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from transformers import modeling_utils
from transformers.integrations import mxfp4


class Deferred(Tensor):
    """It has the shape and type of `like`, and holds no values. An operation reads them."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    is_recording = False
    read: Callable[[], Tensor]

    def __new__(cls, like: Tensor, read: Callable[[], Tensor]) -> "Deferred":
        tensor = Tensor._make_wrapper_subclass(cls, like.shape, like.stride(), dtype=like.dtype)
        tensor.read = read
        return tensor  # type: ignore[no-any-return, unused-ignore]

    def __init__(self, like: Tensor, read: Callable[[], Tensor]) -> None:
        pass

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, _types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        first, schema, kwargs = args[0], function._schema, kwargs or {}
        if function is torch.ops.aten.detach.default:
            return Deferred(first, first.read)
        if schema.is_mutable and isinstance(first, Deferred):
            raise RuntimeError(f"{function} would change a weight that is still on disk")
        gives_tensors = all("Tensor" in str(result.type) for result in schema.returns)
        is_factory = "_like" in schema.name or "::new_" in schema.name  # its result may be filled
        if cls.is_recording and gives_tensors and not (schema.is_mutable or is_factory):
            return _deferred(function, *args, **kwargs)
        return _computed(function, args, kwargs)


def loaded(tensor: Tensor) -> Tensor:
    return tensor.read() if isinstance(tensor, Deferred) else tensor


def load_into_memory(module: nn.Module, but: Callable[[Tensor], bool] = lambda _: False) -> None:
    """Replace a module's deferred tensors by their values. Tied ones stay tied."""
    values: dict[Tensor, Any] = {}
    for inner in module.modules():
        for name, tensor in chain(inner._parameters.items(), inner._buffers.items()):
            if isinstance(tensor, Deferred) and not but(tensor):
                if tensor not in values:
                    value, is_parameter = tensor.read().contiguous(), name in inner._parameters
                    values[tensor] = nn.Parameter(value, False) if is_parameter else value
                setattr(inner, name, values[tensor])


@contextmanager
def deferring() -> Iterator[None]:
    """Inside, `from_pretrained` reads no weight from a safetensors file."""
    unpack = partial(_deferred, mxfp4.convert_moe_packed_tensors)  # it works in place
    with (
        patch.object(modeling_utils, "safe_open", _Shard),
        patch.object(mxfp4, "convert_moe_packed_tensors", unpack),
        patch.object(Deferred, "is_recording", True),
    ):
        yield


def _deferred(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    def meta(tensor: Tensor) -> Tensor:
        return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")

    on_meta = {"device": "meta"} if kwargs.get("device") else {}
    like = function(*tree_map_only(Tensor, meta, args), **kwargs | on_meta)
    compute = partial(_computed, function, args, kwargs)
    if isinstance(like, Tensor):
        return Deferred(like, compute)
    parts = (Deferred(part, partial(lambda i: compute()[i], i)) for i, part in enumerate(like))
    return type(like)(parts)


def _computed(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    args, kwargs = tree_map_only(Deferred, loaded, (args, kwargs))
    return function(*args, **kwargs)


class _Shard:
    """Stands in for `safe_open`. The file stays open, and is not mapped: pages would pile up."""

    def __init__(self, path: str, **_options: Any) -> None:
        self._file: Any = safe_open(path, "pt", backend="pread")
        self.keys = self._file.keys

    def __enter__(self) -> "_Shard":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def get_slice(self, name: str) -> "_Slice":
        return _Slice(self._file.get_slice(name), partial(self._file.get_tensor, name))


class _Slice:
    def __init__(self, stored: Any, read: Callable[[], Tensor]) -> None:
        self.get_shape, self.get_dtype, self._read = stored.get_shape, stored.get_dtype, read

    def __getitem__(self, index: Any) -> Tensor:
        dtype = modeling_utils.str_to_torch_dtype[self.get_dtype()]
        whole = Deferred(torch.empty(self.get_shape(), dtype=dtype, device="meta"), self._read)
        return whole if index is ... else whole[index]
