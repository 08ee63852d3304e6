"""A file's tensors as an Architecture names them. Every size that a kernel trusts is checked."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shamanq_formats.dense import dense_layer
from shamanq_formats.dtypes import Array, dtype_name, to_float32
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.reader import PackedFile
from shamanq_formats.schema import is_count, require

from ..families.architecture import Architecture, Attention, Experts, Latent, Mlp
from ..families.recurrent import LinearAttention, Mamba, Recurrent
from ..families.unsupported import UnsupportedError

Floats = NDArray[np.float32]

ACTIVATIONS = {"silu": 0, "swish": 0, "gelu_new": 1, "gelu_pytorch_tanh": 1, "relu2": 2}
MOST_HEADS = 1 << 12  # and values in one


@dataclass(frozen=True, slots=True)
class Linear:
    """A layer with its tensors. A dense one has a 16-bit `weight`, and perhaps a `bias`."""

    layer: Layer
    parts: dict[str, Array]


@dataclass(frozen=True, slots=True)
class LinearAttentionParts:
    rate: Floats  # [value_heads], like the next
    step_bias: Floats
    norm: Floats


class Weights:
    def __init__(self, file: PackedFile, plan: Architecture) -> None:
        if plan.activation not in ACTIVATIONS:
            raise UnsupportedError(f"the activation {plan.activation}")
        self._file, self._plan = file, plan
        self._unused = {*file.plain_tensors(), *file.manifest.layers, *file.manifest.tables}

    def check_all_used(self) -> None:
        if self._unused:
            raise UnsupportedError(f"a place for {min(self._unused)}")

    def check_attention(self, index: int, attention: Attention) -> None:
        require(
            all(
                is_count(size, 1, MOST_HEADS)
                for size in (attention.heads, attention.kv_heads, attention.head_size)
            )
            and attention.heads % attention.kv_heads == 0,
            "its attention heads are out of range",
        )
        require(is_count(attention.window, 0, 2**31 - 1), "its sliding window is out of range")
        require(attention.growth[1] >= 1, "the growth of its attention is out of range")
        if rope := attention.rope:
            require(2 * len(rope.frequencies) <= attention.head_size, "its head size is odd")
        if latent := attention.latent:
            sizes = latent.rank, latent.plain_size, latent.value_size
            turned_size = 2 * len(rope.frequencies) if rope else 0
            require(
                all(is_count(size, 1, MOST_HEADS) for size in sizes)
                and attention.head_size == turned_size + latent.rank,
                "its latent attention is out of range",
            )
        if attention.source is not None:
            other = self._plan.blocks[attention.source].mixer
            require(
                0 <= attention.source < index
                and isinstance(other, Attention)
                and (other.source, other.kv_heads, other.head_size, other.window)
                == (None, attention.kv_heads, attention.head_size, attention.window),
                "its blocks cannot share their keys and values",
            )

    def linears(
        self, prefix: str, names: tuple[str, ...], columns: int, rows: int, experts: int = 0
    ) -> list[Linear]:
        """Return layers that share an input of `columns`, and have `rows` outputs in all."""
        linears = [self._linear(f"{prefix}.{name}".lstrip(".")) for name in names]
        require(
            all(
                (linear.layer.columns, linear.layer.experts) == (columns, experts)
                for linear in linears
            )
            and sum(linear.layer.rows for linear in linears) == rows,
            f"the shape of {prefix}.{names[0]} contradicts the config",
        )
        return linears

    def latent_matrices(self, prefix: str, heads: int, latent: Latent) -> tuple[Array, Array]:
        """Return, in FP16, the heads' matrices from queries to latents and from latents to values.

        They are expanded, since the first is the transpose of a part of a packed layer.
        """
        rows = heads * (latent.plain_size + latent.value_size)
        (up,) = self.linears(prefix, (latent.up,), latent.rank, rows)
        if up.layer.bias:
            raise UnsupportedError("a bias on the latents' expansion")
        is_packed = up.layer.is_packed
        weight = dense_layer(up.layer, up.parts) if is_packed else to_float32(up.parts["weight"])
        by_head = weight.astype(np.float16).reshape(heads, -1, latent.rank)
        of_keys, of_values = np.split(by_head, [latent.plain_size], axis=1)
        to_latents = np.ascontiguousarray(of_keys.mT).reshape(-1, latent.plain_size)
        return to_latents, np.ascontiguousarray(of_values).reshape(-1, latent.rank)

    def convolution(self, prefix: str, mixer: Recurrent) -> Floats:
        """Return its weights as [taps, channels]."""
        require(is_count(mixer.taps, 1, MOST_HEADS), "its convolution is out of range")
        taps = self.floats(f"{prefix}.{mixer.convolution}.weight", mixer.channels, 1, mixer.taps)
        return np.ascontiguousarray(taps[:, 0].T)

    def linear_attention(self, prefix: str, mixer: LinearAttention) -> LinearAttentionParts:
        sizes = mixer.key_heads, mixer.value_heads, mixer.key_size, mixer.value_size
        require(
            all(is_count(n, 1, MOST_HEADS) for n in sizes)
            and mixer.value_heads % mixer.key_heads == 0,
            "its recurrent heads are out of range",
        )
        norm_size = mixer.output_columns if isinstance(mixer, Mamba) else mixer.value_size
        return LinearAttentionParts(
            rate=np.exp(self.floats(f"{prefix}.{mixer.log_rate}", mixer.value_heads)),
            step_bias=self.floats(f"{prefix}.{mixer.step_bias}", mixer.value_heads),
            norm=self.floats(f"{prefix}.{mixer.norm}.weight", norm_size),
        )

    def mlp(self, prefix: str, mlp: Mlp) -> tuple[list[Linear], Linear]:
        return self._up_and_down(prefix, mlp.up, mlp.down, 0)

    def experts(self, prefix: str, experts: Experts) -> tuple[Linear, Linear, Linear]:
        """Return the router, the stack of up layers and the stack of down layers."""
        count = self._file.manifest.layers[f"{prefix}.{experts.up}"].experts
        require(is_count(experts.chosen, 1, count), "it chooses more experts than it has")
        require(
            is_count(experts.groups, 1, count)
            and count % experts.groups == 0
            and is_count(experts.chosen_groups, 1, experts.groups)
            and experts.chosen <= experts.chosen_groups * count // experts.groups,
            "its groups of experts are out of range",
        )
        (up,), down = self._up_and_down(prefix, (experts.up,), experts.down, count)
        return self.linears(prefix, (experts.router,), self._plan.hidden, count)[0], up, down

    def expert_scales(self, prefix: str, experts: Experts, count: int) -> Floats | None:
        """Return the factor on each expert's output, or None if they are all 1."""
        if experts.scales:
            return self.floats(f"{prefix}.{experts.scales}", count) * np.float32(experts.scale)
        return None if experts.scale == 1 else np.full(count, experts.scale, np.float32)

    def table(self, name: str, columns: int) -> tuple[Table, dict[str, Array]]:
        manifest = self._file.manifest
        self._unused.discard(name)
        table = manifest.table(name)
        require(table.columns == columns, f"the width of {name} contradicts the config")
        require(table.rows == manifest.table(self._plan.head).rows, "its tables differ in length")
        return table, self._file.parts(name)

    def norm(self, name: str, size: int) -> tuple[Floats, Floats | None]:
        """Return a norm's weight and bias."""
        bias = self.floats(f"{name}.bias", size) if self._plan.centered_norm else None
        return self.floats(f"{name}.weight", size) + np.float32(self._plan.norm_offset), bias

    def positions(self, context: int) -> Floats:
        table = self._take(f"{self._plan.positions}.weight")[:context]
        require(table.shape == (context, self._plan.hidden), "its position table is too small")
        return to_float32(table)

    def floats(self, name: str, *shape: int) -> Floats:
        values = self._take(name)
        require(values.shape == shape, f"the shape of {name} contradicts the config")
        return to_float32(values)

    def optional_floats(self, name: str, *shape: int) -> Floats | None:
        return self.floats(name, *shape) if name in self._file.tensors else None

    def _up_and_down(
        self, prefix: str, up: tuple[str, ...], down: str, experts: int
    ) -> tuple[list[Linear], Linear]:
        plan = self._plan
        inner = self._linear(f"{prefix}.{down}").layer.columns
        up_rows = 2 * inner if plan.gated else inner
        ups = self.linears(prefix, up, plan.hidden, up_rows, experts)
        return ups, self.linears(prefix, (down,), inner, plan.hidden, experts)[0]

    def _linear(self, name: str) -> Linear:
        if name in self._file.manifest.layers:
            self._unused.discard(name)
            return Linear(self._file.manifest.layers[name], self._file.parts(name))
        weight = self._take(f"{name}.weight")
        require(weight.ndim == 2 and weight.size > 0, f"{name} is no matrix")
        narrow = dtype_name(weight) in ("F16", "BF16")
        parts = {"weight": weight if narrow else weight.astype(np.float16)}
        if f"{name}.bias" in self._file.tensors:
            parts["bias"] = self.floats(f"{name}.bias", len(weight))
        return Linear(Layer(len(weight), weight.shape[1], 0, bias="bias" in parts, stages=0), parts)

    def _take(self, name: str) -> Array:
        self._unused.discard(name)
        return self._file.tensors[name]
