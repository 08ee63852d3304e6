"""On the GPU where there is one, and else through Triton's interpreter."""

import re

import numpy as np
import pytest
import torch

pytest.importorskip("triton")

from shamanq_formats.dense import dense_layer, dense_table
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.signs import pack_bits
from shamanq_runtime.engines.gpu import launch, products, tables
from shamanq_runtime.engines.gpu.device import Device
from shamanq_runtime.engines.gpu.inputs import FEW_TOKENS
from shamanq_runtime.kernels.triton.sign_dot import ASSEMBLY, SMALL_ASSEMBLY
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


@pytest.mark.parametrize("tokens", [1, 3, 6, 9])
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


def bytes_of(words):
    return np.ascontiguousarray(words, "<u4")[..., None].view(np.int8).astype(np.int64)


def run_mma(a, b, c):
    """Lane 4g + t holds four bytes, from 4t on, of row g of A and of column g of B.

    Further registers of A go down the rows first, and those of B along the inner dimension.
    """
    rows = bytes_of(a).reshape(len(b), -1, 8, 16)  # [inner half, row half, g, inner]
    products = np.einsum("krgi,kni->rgn", rows, bytes_of(b).reshape(len(b), 8, 16))
    return np.array(c) + products.reshape(-1, 32, 2).swapaxes(1, 2).reshape(-1, 32)


def run_ptx(text, operands):
    """Run one warp through the instructions that the assembly uses, as the PTX manual has them."""
    registers = {f"${index}": value for index, value in operands.items()}
    for opcode, fields in re.findall(r"^([a-z][\w.]*) (.*);$", text, re.MULTILINE):
        if opcode.startswith("mma"):
            targets, *given = (names.split(", ") for names in re.findall("{(.*?)}", fields))
            results = run_mma(*([registers[name] for name in names] for names in given))
            registers |= zip(targets, results & 0xFFFFFFFF, strict=True)
            continue
        target, *names = fields.split(", ")
        a, b, c = [*(registers[n] if n in registers else int(n, 0) for n in names), 0, 0][:3]
        if opcode == "prmt.b32":
            picks = [(c >> 4 * i) & 15 for i in range(4)]
            assert max(picks) < 8
            result = sum(
                (((a, b)[p // 4] >> 8 * (p % 4)) & 255) << 8 * i for i, p in enumerate(picks)
            )
        else:
            results = {"mov.b32": np.full(32, a), "mad.lo.s32": a * b + c, "and.b32": a & b}
            result = a >> b if opcode == "shr.u32" else results[opcode]
        registers[target] = result & 0xFFFFFFFF
    return np.array([registers[f"${row}"] for row in range(4)])


@pytest.mark.parametrize("assembly", [ASSEMBLY, SMALL_ASSEMBLY], ids=["sm_80", "sm_75"])
def test_the_assembly_sums_the_inputs_of_set_bits(assembly):
    random = np.random.default_rng(0)
    bits = random.integers(2, size=(32, 128))
    x = random.integers(-128, 128, size=(8, 128))  # each token's low bytes, then its high ones
    words = pack_bits(bits.astype(bool)).view("<u4").reshape(4, 4, 8).swapaxes(1, 2)
    inputs = x.astype(np.int8).reshape(8, 4, 4, 8).transpose(3, 0, 2, 1).copy().view("<u4")
    given = np.concatenate([words.reshape(4, 32), inputs.reshape(8, 32)]).astype(np.int64)
    found = run_ptx(assembly.value, dict(enumerate(given, 4)))
    wanted = (bits << np.arange(128) % 4) @ (x[::2] + 256 * x[1::2]).T
    by_row = found.reshape(4, 8, 4).swapaxes(0, 1).reshape(32, 4)
    np.testing.assert_array_equal(by_row, wanted & 0xFFFFFFFF)
