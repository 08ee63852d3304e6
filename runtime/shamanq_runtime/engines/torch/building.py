"""Build a transformers model around the packed tensors. No dense weight is ever allocated."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoConfig, AutoModelForCausalLM, GenerationConfig

from shamanq_formats import ManifestError
from shamanq_formats.dense import experts_of
from shamanq_formats.errors import first_line
from shamanq_formats.manifest import Layer
from shamanq_formats.reader import PackedFile
from shamanq_formats.schema import require

from ...extras import require_extra
from ...kernels.cpu.runner import guard_map
from ...kernels.reference import tensor_of
from ..protocol import Backend
from .experts import open_experts
from .hollow import hollow_parameters
from .modules import CpuKernels, Kernels, Parts, ReferenceKernels

# These choose code, possibly from the Hub, and a file may choose none.
_CODE_KEYS = (
    "auto_map",
    "attn_implementation",
    "experts_implementation",
    "quantization_config",
    "custom_",
)
_SHARED_INPUTS = (("q_proj", "k_proj", "v_proj"), ("gate_proj", "up_proj"))


def kernels_for(backend: Backend, threads: int | None) -> Kernels:
    if backend == "triton":
        require_extra("gpu", "--backend triton", "triton")
        from .triton_modules import TritonKernels

        return TritonKernels()
    return CpuKernels(threads) if backend == "cpu" else ReferenceKernels()


def build_model(file: PackedFile, kernels: Kernels) -> Any:
    try:
        model = _hollow_model(file, kernels.dtype)
        _check_shapes(model, file)
        generation = _without_code(file.manifest.generation_config)
        model.generation_config = GenerationConfig.from_dict(generation)
    except Exception as error:  # a config can make transformers fail in any way
        raise ManifestError(
            f"Cannot build this file's model: {first_line(error)}. "
            "Upgrade transformers, or pack it again."
        ) from error
    manifest = file.manifest
    for name, layer in manifest.layers.items():
        if layer.experts:
            model.set_submodule(name, _PackedExperts(layer, file.parts(name), kernels))
    for names in _groups(name for name, layer in manifest.layers.items() if not layer.experts):
        modules = kernels.linears([(manifest.layers[name], file.parts(name)) for name in names])
        for name, module in zip(names, modules, strict=True):
            model.set_submodule(name, module)
    plain = {
        name: tensor_of(array).to(kernels.dtype) for name, array in file.plain_tensors().items()
    }
    tables = {
        name: kernels.table(table, file.parts(name)) for name, table in manifest.tables.items()
    }
    for name in (*manifest.tables, *manifest.tied):
        original = model.get_submodule(name)
        lookup, head = tables[manifest.tied.get(name, name)]
        if isinstance(original, nn.Embedding) and any(original.children()):
            with_lookup(original, lookup)
        elif isinstance(original, nn.Embedding):
            model.set_submodule(name, _Adjusted(lookup, _embedding_scale(original), None))
        else:
            model.set_submodule(name, _Adjusted(head, 1.0, plain.pop(f"{name}.bias", None)))
    for name in (*manifest.modules, *manifest.tied):
        add_empty_weight(model.get_submodule(name), kernels.dtype)
    # A tied table is shared already; `tie_weights` must not look for a dense weight.
    model.config.tie_word_embeddings = False
    model.load_state_dict(plain, strict=False, assign=True)
    if file.seal and kernels.device.type == "cpu":  # the model reads the mapped file itself
        guard_map(file)
        model.register_forward_pre_hook(lambda *_: file.check_unchanged())
        model.register_forward_hook(lambda *_: file.check_unchanged())
    return model.to(kernels.device).eval().requires_grad_(False)


def add_empty_weight(module: nn.Module, dtype: torch.dtype) -> None:
    """Some models ask a layer's weight for its type or device, and some have no other parameter."""
    module.weight = nn.Parameter(torch.empty(0, dtype=dtype), requires_grad=False)


def with_lookup(embedding: nn.Embedding, lookup: nn.Module) -> nn.Embedding:
    """Replace only the lookup of an embedding that has more within it, such as a norm."""
    stock = type(embedding)
    embedding.__class__ = type(stock.__name__, (stock, _ByLookup), {})
    embedding.add_module("lookup", lookup)
    return embedding


class _ByLookup(nn.Embedding):
    """Stands between a model's own class and torch's, so the former's `super()` ends here."""

    def forward(self, input: Tensor) -> Tensor:
        rows: Tensor = self.get_submodule("lookup")(input)
        return rows


class _Adjusted(nn.Module):
    """A table with the scale or bias that the model's own module applied."""

    bias: Tensor | None

    def __init__(self, table: nn.Module, scale: float, bias: Tensor | None) -> None:
        super().__init__()
        self.table, self.scale = table, scale
        self.register_buffer("bias", bias)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.table(x) if self.scale == 1 else self.table(x) * self.scale
        return y if self.bias is None else y + self.bias


class _PackedExperts(nn.Module):
    def __init__(self, layer: Layer, parts: Parts, kernels: Kernels) -> None:
        super().__init__()
        self.experts = nn.ModuleList()
        for expert in experts_of(layer, parts):
            self.experts.extend(kernels.linears([expert]))

    def forward(self, x: Tensor, counts: list[int]) -> Tensor:
        pairs = zip(self.experts, x.split(counts), strict=True)
        return torch.cat([expert(tokens) for expert, tokens in pairs if len(tokens)])


def _without_code(settings: Any) -> Any:
    if isinstance(settings, list):
        return [_without_code(value) for value in settings]
    if not isinstance(settings, dict):
        return settings
    if settings.keys() == {"__float__"}:  # how transformers writes an infinity into JSON
        return float(settings["__float__"])
    return {
        key: _without_code(value)
        for key, value in settings.items()
        if not any(word in key for word in _CODE_KEYS)
    }


def _hollow_model(file: PackedFile, dtype: torch.dtype) -> Any:
    config = AutoConfig.for_model(**_without_code(file.manifest.config))
    with hollow_parameters():
        model = AutoModelForCausalLM.from_config(config, dtype=dtype, trust_remote_code=False)
    open_experts(model)
    return model


def _check_shapes(model: Any, file: PackedFile) -> None:
    manifest = file.manifest
    stored = {name: array.shape for name, array in file.plain_tensors().items()}
    for name in (*manifest.tables, *manifest.tied):
        stored[f"{name}.weight"] = manifest.table(name).rows, manifest.table(name).columns
    for name, layer in manifest.layers.items():
        experts = [layer.experts] if layer.experts else []
        shape = (layer.columns, layer.rows) if layer.transposed else (layer.rows, layer.columns)
        stored[f"{name}.weight"] = (*experts, *shape)
        if layer.bias:
            stored[f"{name}.bias"] = (*experts, layer.rows)
    wanted = {name: tuple(tensor.shape) for name, tensor in model.state_dict().items()}
    for name in sorted(stored.keys() | wanted.keys()):
        require(stored.get(name) == wanted.get(name), f"its config and tensors disagree on {name}")


def _embedding_scale(embedding: nn.Embedding) -> float:
    """Some families scale inside their embedding; a row of ones shows by how much."""
    embedding.weight = nn.Parameter(torch.ones(1, embedding.embedding_dim))
    embedding.padding_idx = None
    with torch.no_grad():
        return float(embedding(torch.zeros(1, 1, dtype=torch.long)).mean())


def _groups(names: Iterable[str]) -> list[list[str]]:
    """Group the layers that read the same input."""
    groups: dict[tuple[str, object], list[str]] = {}
    for name in names:
        parent, _, leaf = name.rpartition(".")
        shared = next((leaves for leaves in _SHARED_INPUTS if leaf in leaves), leaf)
        groups.setdefault((parent, shared), []).append(name)
    return list(groups.values())
