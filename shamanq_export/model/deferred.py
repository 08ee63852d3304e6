"""Weights that stay in their checkpoint, and are read anew whenever they are used.

transformers still does the loading, with its renaming, its merging of experts and its
dequantizing. We hand it tensors that record these operations and repeat them at each read.

transformers has no hook for that, so `deferring` replaces two of its internal names. This is the
only module that does so, and tests/export/test_checkpoints.py fails if those names move.
"""

from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from transformers import modeling_utils
from transformers.integrations import mxfp4


class Deferred(Tensor):
    """A tensor with a shape and a type, but no values. Any operation on it reads them."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    is_recording = False  # while true, an operation gives another Deferred and reads nothing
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
        kwargs = kwargs or {}
        schema = function._schema
        first = args[0]
        if function is torch.ops.aten.detach.default:
            return Deferred(first, first.read)
        if schema.is_mutable and isinstance(first, Deferred):
            raise RuntimeError(f"{function} would change a weight that is still on disk")
        gives_tensors = all("Tensor" in str(result.type) for result in schema.returns)
        is_factory = "_like" in schema.name or "::new_" in schema.name  # its result may be filled
        if cls.is_recording and gives_tensors and not (schema.is_mutable or is_factory):
            return _record(function, *args, **kwargs)
        return _compute(function, args, kwargs)


def loaded(tensor: Tensor) -> Tensor:
    """Return a tensor's values, which are read from disk if it is deferred."""
    return tensor.read() if isinstance(tensor, Deferred) else tensor


def load_into_memory(module: nn.Module, skipped: Container[Tensor] = frozenset()) -> None:
    """Replace a module's deferred tensors by their values. Tied ones stay tied."""
    values: dict[Tensor, Any] = {}
    for inner in module.modules():
        for name, tensor in chain(inner._parameters.items(), inner._buffers.items()):
            if not isinstance(tensor, Deferred) or tensor in skipped:
                continue
            if tensor not in values:
                values[tensor] = tensor.read().contiguous()
                if name in inner._parameters:
                    values[tensor] = nn.Parameter(values[tensor], requires_grad=False)
            setattr(inner, name, values[tensor])


@contextmanager
def deferring() -> Iterator[None]:
    """Within this context, `from_pretrained` reads no weight from a safetensors file."""
    # This function works in place, so it must be recorded as one operation.
    unpack_mxfp4 = partial(_record, mxfp4.convert_moe_packed_tensors)
    with (
        _replaced(modeling_utils, "safe_open", _Shard),
        _replaced(mxfp4, "convert_moe_packed_tensors", unpack_mxfp4),
        _replaced(Deferred, "is_recording", True),
    ):
        yield


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _record(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Return deferred results of a call. A trial on the meta device finds their shapes."""

    def to_meta(tensor: Tensor) -> Tensor:
        return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")

    def compute_part(index: int) -> Any:
        return _compute(function, args, kwargs)[index]

    meta_kwargs = kwargs | {"device": "meta"} if kwargs.get("device") else kwargs
    like = function(*tree_map_only(Tensor, to_meta, args), **meta_kwargs)
    if isinstance(like, Tensor):
        return Deferred(like, partial(_compute, function, args, kwargs))
    parts = (Deferred(part, partial(compute_part, index)) for index, part in enumerate(like))
    return type(like)(parts)


def _compute(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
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
    """Stands in for one tensor of a safetensors file."""

    def __init__(self, stored: Any, read: Callable[[], Tensor]) -> None:
        self.get_shape = stored.get_shape
        self.get_dtype = stored.get_dtype
        self._read = read

    def __getitem__(self, index: Any) -> Tensor:
        dtype = modeling_utils.str_to_torch_dtype[self.get_dtype()]
        whole = Deferred(torch.empty(self.get_shape(), dtype=dtype, device="meta"), self._read)
        return whole if index is ... else whole[index]
