"""On the GPU where there is one, and else through Triton's interpreter."""

import itertools
import re

import numpy as np
import pytest
import torch

pytest.importorskip("triton")

from shamanq_formats.dense import dense_layer, dense_table
from shamanq_formats.manifest import Layer, Table
from shamanq_runtime.engines.gpu import launch, products, tables
from shamanq_runtime.engines.gpu.device import Device
from shamanq_runtime.engines.gpu.inputs import FEW_TOKENS
from shamanq_runtime.kernels.triton.sign_dot import ASSEMBLY
from tests import tiny
from tests.runtime import interpreter  # noqa: F401
from tools.synthetic_model import filtered_table, grid_table, random_parts

ON = Device.here()


def tolerance(tokens):
    on_tensor_cores = ON.device.type == "cuda" and tokens > FEW_TOKENS
    return 1.5e-2 if on_tensor_cores else 6e-4


def inputs(tokens, columns):
    return torch.randn(tokens, columns, generator=torch.Generator().manual_seed(0)).to(ON.device)


def check_group(layers, x, limit=None):
    random = np.random.default_rng(0)
    group = [(layer, random_parts(layer, random)) for layer in layers]
    found = products.LinearGroup(group, ON)(x).cpu().split([layer.rows for layer in layers], 1)
    for (layer, parts), own in zip(group, found, strict=True):
        wanted = x.double().cpu().numpy() @ dense_layer(layer, parts).T + parts.get("bias", 0)
        assert tiny.relative_error(own, wanted) < (limit or tolerance(len(x)))


@pytest.mark.parametrize("tokens", [1, 3, 9])
@pytest.mark.parametrize(
    "layers",
    [
        [Layer(48, 100, 32, True)],
        [Layer(70, 576, 96), Layer(33, 576, 32, True), Layer(130, 576, 90, True, stages=2)],
        [Layer(40, 1100, 64), Layer(20, 1100, 32)],
        [
            tiny.filtered_layer(150, 200, [5, 13], True),
            Layer(33, 200, 32),
            tiny.filtered_layer(70, 200, [7], rotation=32),
        ],
    ],
    ids=["awkward", "shared input", "several turns", "both forms"],
)
def test_layers_equal_the_dense_product(layers, tokens):
    check_group(layers, inputs(tokens, layers[0].columns))


def test_a_prompt_of_several_blocks_of_tokens():
    check_group([Layer(48, 100, 32, True)], inputs(65, 100))


@pytest.mark.parametrize(("columns", "tokens"), [(2600, 3), (4200, 1)])
def test_wide_layers_have_programs_of_fewer_tiles(columns, tokens):
    check_group([tiny.filtered_layer(32, columns, [9])], inputs(tokens, columns))


def test_a_prompt_expands_no_more_than_the_scratch_holds(monkeypatch):
    sizes, expanded = [], launch.Launch._expanded
    monkeypatch.setattr(launch, "SCRATCH_BYTES", 2 * 128 * 128 * ON.dtype.itemsize)
    monkeypatch.setattr(
        launch.Launch, "_expanded", lambda *g: (sizes.append((w := expanded(*g)).nbytes), w)[1]
    )
    check_group([tiny.filtered_layer(300, 100, [5, 6, 7])], inputs(9, 100))
    assert sizes == [launch.SCRATCH_BYTES, launch.SCRATCH_BYTES // 2]


def test_one_huge_activation_costs_no_more_than_fp16_does():
    x = inputs(2, 576)
    x[0, 3] = 1000
    check_group([Layer(64, 576, 64)], x, 2e-3)


@pytest.mark.parametrize(
    ("kind", "bits"), [(grid_table, 16), (grid_table, 4), (grid_table, 2), (filtered_table, 3)]
)
def test_table_as_head_and_lookup(kind, bits):
    table = kind(Table(150, 140), bits)
    parts = random_parts(table, np.random.default_rng(0))
    dense, own = dense_table(table, parts), tables.table_on(table, parts, ON)
    ids = torch.tensor([[0, 1, 2, 106, 149, *parts.get("frequent_ids", [])]])
    is_rounded = bits == 16 and ON.dtype == torch.bfloat16
    found = own.rows(ids.to(ON.device)).cpu()
    assert tiny.relative_error(found, dense[ids]) < (1e-2 if is_rounded else 1e-6)
    for x in (inputs(1, 140), inputs(9, 140)):
        limit = 1e-2 if is_rounded else tolerance(len(x))
        assert tiny.relative_error(own.logits(x).cpu(), x.cpu().numpy() @ dense.T) < limit


def run_ptx(text, operands):
    """The instructions that the assembly uses, as the PTX manual defines them."""
    registers = {f"${index}": value for index, value in operands.items()}
    for opcode, fields in re.findall(r"^([a-z][\w.]*) (.*);$", text, re.MULTILINE):
        target, *names = fields.split(", ")
        a, b, c = [*(registers[n] if n in registers else int(n, 0) for n in names), 0, 0][:3]
        if opcode == "prmt.b32":
            picks = [(c >> 4 * i) & 15 for i in range(4)]
            assert max(picks) < 8
            result = sum(
                (((a, b)[p // 4] >> 8 * (p % 4)) & 255) << 8 * i for i, p in enumerate(picks)
            )
        elif opcode in ("dp2a.lo.s32.u32", "dp2a.hi.s32.u32"):
            b = b >> (16 if ".hi" in opcode else 0)
            result = c + sum(
                (((a >> 16 * i & 0xFFFF) ^ 0x8000) - 0x8000) * (b >> 8 * i & 255) for i in (0, 1)
            )
        else:
            result = {"mov.b32": np.add, "and.b32": np.bitwise_and, "shr.u32": np.right_shift}[
                opcode
            ](a, b)
        registers[target] = result & 0xFFFFFFFF
    return [registers[f"${row}"] for row in range(4)]


@pytest.mark.parametrize("row", range(4))
def test_the_assembly_on_every_pattern_of_a_rows_signs(row):
    random, patterns = np.random.default_rng(row), np.arange(1 << 16)
    signs = random.integers(256, size=(2, 4, len(patterns)))  # [even or odd, row, pattern]
    signs[:, row] = patterns & 255, patterns >> 8
    x = random.choice(
        [-32768, -1, 0, 32767, *random.integers(-32768, 32768, 60)], (2, 8, len(patterns))
    )
    before = random.integers(1 << 32, size=(4, len(patterns)))
    words = [sum(side[r] << 8 * r for r in range(4)) for side in signs]
    pairs = x[0] & 0xFFFF | (x[1] & 0xFFFF) << 16
    found = run_ptx(ASSEMBLY.value, dict(enumerate([*before, *words, *pairs], 4)))
    terms = itertools.product(range(2), range(8))
    wanted = before + sum((signs[s] >> k & 1) * x[s, k] * 2 ** (k % 4) for s, k in terms)
    np.testing.assert_array_equal(found, wanted & 0xFFFFFFFF)
