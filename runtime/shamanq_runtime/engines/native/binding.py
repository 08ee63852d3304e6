"""Build the C description of a model. Every size that C will trust is checked here."""

import numpy as np

from shamanq_formats.dtypes import Array, to_float32
from shamanq_formats.reader import PackedFile
from shamanq_formats.schema import is_count, require

from ...families.architecture import Architecture, BlockPlan, UnsupportedError
from ...kernels.cpu import abi
from ...kernels.cpu.runner import address, bind_linear, bind_table

_MOST_HEADS = 1 << 12
_ACTIVATIONS = {"silu": 0, "swish": 0, "gelu_new": 1, "gelu_pytorch_tanh": 1}


class BoundModel:
    """`struct` points into the file and into arrays that this object keeps alive."""

    def __init__(self, file: PackedFile, architecture: Architecture, context: int) -> None:
        self._file, self._plan = file, architecture
        self._arrays: list[Array] = []
        self._unused = {*file.plain_tensors(), *file.manifest.layers}
        self._ropes = list(dict.fromkeys(block.rope for block in architecture.blocks))
        self._check_sizes()
        first = architecture.blocks[0]
        self._inner = file.manifest.layers[f"{first.prefix}.{first.down}"].columns
        self.struct = self._model(context)
        if self._unused:
            raise UnsupportedError(f"a place for {min(self._unused)}")

    def _check_sizes(self) -> None:
        plan = self._plan
        if plan.activation not in _ACTIVATIONS:
            raise UnsupportedError(f"the activation {plan.activation}")
        if len(self._ropes) > abi.ROPES:
            raise UnsupportedError("room for so many kinds of RoPE")
        require(
            all(is_count(n, 1, _MOST_HEADS) for n in (plan.heads, plan.kv_heads, plan.head_size))
            and plan.heads % plan.kv_heads == 0,
            "its attention heads are out of range",
        )

    def _model(self, context: int) -> abi.Model:
        plan = self._plan
        blocks = (abi.Block * len(plan.blocks))(*map(self._block, plan.blocks))
        model = abi.Model(
            hidden=plan.hidden,
            inner=self._inner,
            heads=plan.heads,
            kv_heads=plan.kv_heads,
            head_size=plan.head_size,
            block_count=len(blocks),
            activation=_ACTIVATIONS[plan.activation],
            gated=plan.gated,
            centered_norm=plan.centered_norm,
            norm_epsilon=plan.norm_epsilon,
            embedding_scale=plan.embedding_scale,
            blocks=blocks,
            final_norm=self._norm(plan.final_norm, plan.hidden),
            embedding=self._table(plan.embedding),
            head=self._table(plan.head),
        )
        require(model.embedding.rows == model.head.rows, "its two tables differ in length")
        for index, rope in enumerate(self._ropes):
            if rope is not None:
                require(2 * len(rope.frequencies) == plan.head_size, "its head size is odd")
                frequencies = self._keep(np.array(rope.frequencies, np.float32))
                model.ropes[index] = abi.Rope(frequencies, rope.gain)
        if plan.positions:
            positions = self._take(f"{plan.positions}.weight")[:context]
            require(positions.shape == (context, plan.hidden), "its position table is too small")
            model.positions = self._keep(to_float32(positions))
        return model

    def _block(self, block: BlockPlan) -> abi.Block:
        plan, inner = self._plan, self._inner
        require(is_count(block.window, 0, 2**31 - 1), "its sliding window is out of range")

        def norm(name: str | None, size: int) -> abi.Norm:
            return self._norm(f"{block.prefix}.{name}", size) if name else abi.Norm()

        def layers(names: tuple[str, ...], columns: int, rows: int) -> tuple[abi.Linear, ...]:
            bound = tuple(self._linear(f"{block.prefix}.{name}") for name in names)
            require(
                all(layer.columns == columns for layer in bound)
                and sum(layer.rows for layer in bound) == rows,
                f"the shape of {block.prefix}.{names[0]} contradicts the config",
            )
            return bound

        return abi.Block(
            attention_norm=norm(block.attention_norm, plan.hidden),
            q_norm=norm(block.q_norm, plan.head_size),
            k_norm=norm(block.k_norm, plan.head_size),
            attention_out_norm=norm(block.attention_out_norm, plan.hidden),
            mlp_norm=norm(block.mlp_norm, plan.hidden),
            mlp_out_norm=norm(block.mlp_out_norm, plan.hidden),
            qkv=layers(block.qkv, plan.hidden, (plan.heads + 2 * plan.kv_heads) * plan.head_size),
            out=layers((block.out,), plan.heads * plan.head_size, plan.hidden)[0],
            up=layers(block.up, plan.hidden, 2 * inner if plan.gated else inner),
            down=layers((block.down,), inner, plan.hidden)[0],
            qkv_count=len(block.qkv),
            up_count=len(block.up),
            window=block.window,
            rope=self._ropes.index(block.rope),
            attention_scale=block.attention_scale,
        )

    def _linear(self, name: str) -> abi.Linear:
        self._unused.discard(name)
        return bind_linear(self._file.manifest.layers[name], self._file.parts(name))

    def _table(self, name: str) -> abi.Table:
        table = self._file.manifest.table(name)
        require(table.columns == self._plan.hidden, f"the width of {name} contradicts the config")
        bound = bind_table(table, self._file.parts(name))
        self._arrays += bound.keep_alive.values()
        return bound

    def _norm(self, name: str, size: int) -> abi.Norm:
        def vector(part: str, offset: float) -> int | None:
            values = self._take(f"{name}.{part}")
            require(values.shape == (size,), f"the shape of {name} contradicts the config")
            return self._keep(to_float32(values) + np.float32(offset))

        bias = vector("bias", 0) if self._plan.centered_norm else None
        return abi.Norm(vector("weight", self._plan.norm_offset), bias)

    def _take(self, name: str) -> Array:
        self._unused.discard(name)
        return self._file.tensors[name]

    def _keep(self, array: Array) -> int | None:
        self._arrays.append(array)
        return address(array)
