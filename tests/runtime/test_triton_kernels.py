"""On the GPU where there is one, and else through Triton's interpreter."""

import itertools
import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

pytest.importorskip("triton")

from shamanq_formats.dense import dense_layer, dense_table
from shamanq_formats.manifest import TABLE_BITS, Layer, Table
from shamanq_formats.reader import read
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.protocol import Span
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.engines.torch import static_engine
from shamanq_runtime.engines.torch.triton_modules import TritonKernels
from shamanq_runtime.kernels.triton import ops
from shamanq_runtime.kernels.triton.sign_dot import ASSEMBLY
from tests import tiny
from tools.synthetic_model import random_parts, random_table

KERNELS = TritonKernels.here()
TOLERANCE = {
    torch.float32: 2e-3 if torch.cuda.is_available() else 6e-4,
    torch.float16: 2e-3,
    torch.bfloat16: 1.5e-2,
}
COMPILING = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}


def inputs(tokens, columns, dtype=torch.float32):
    x = torch.randn(tokens, columns, generator=torch.Generator().manual_seed(0))
    return x.to(KERNELS.device, dtype)


def check_group(layers, x, tolerance=None):
    random = np.random.default_rng(0)
    group = [(layer, random_parts(layer, random)) for layer in layers]
    for (layer, parts), module in zip(group, KERNELS.linears(group), strict=True):
        wanted = x.double().cpu().numpy() @ dense_layer(layer, parts).T + parts.get("bias", 0)
        found = module(x)
        assert found.dtype == x.dtype
        assert tiny.relative_error(found.float().cpu(), wanted) < (tolerance or TOLERANCE[x.dtype])


@pytest.mark.parametrize("tokens", [1, 3, 129])
@pytest.mark.parametrize(
    "layers",
    [
        [Layer(48, 100, 32, True)],
        [Layer(70, 576, 96), Layer(33, 576, 32, True), Layer(130, 576, 90, True, stages=2)],
        [Layer(40, 1700, 64), Layer(20, 1700, 32)],
    ],
    ids=["awkward", "shared input", "split reduction"],
)
def test_layers_equal_the_dense_product(layers, tokens):
    check_group(layers, inputs(tokens, layers[0].columns))


@pytest.mark.parametrize("tokens", [1, 5])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_activations(dtype, tokens):
    check_group([Layer(48, 100, 32, True)], inputs(tokens, 100, dtype))


@pytest.mark.parametrize("enough", [1, 3])
def test_programs_of_several_tiles(monkeypatch, enough):
    monkeypatch.setattr(ops, "_ENOUGH_PROGRAMS", enough)
    check_group([Layer(200, 300, 160, True)], inputs(1, 300))


def test_one_huge_activation_costs_no_more_than_fp16_does():
    x = inputs(1, 576)
    x[0, 3] = 1000
    check_group([Layer(64, 576, 64)], x, TOLERANCE[torch.float16])


@pytest.mark.parametrize("bits", TABLE_BITS)
def test_table_as_head_and_lookup(bits):
    table = random_table(Table(107, 300), bits)
    parts = random_parts(table, np.random.default_rng(0))
    dense, (lookup, head) = (
        dense_table(table, parts),
        replace(KERNELS, dtype=torch.float32).table(table, parts),
    )
    ids = torch.tensor([[0, 106, *parts.get("frequent_ids", [])]])
    np.testing.assert_allclose(lookup(ids.to(KERNELS.device)).cpu(), dense[ids], atol=1e-6)
    for x in (inputs(1, 300), inputs(3, 300)):
        assert tiny.relative_error(head(x).cpu(), x.cpu().numpy() @ dense.T) < TOLERANCE[x.dtype]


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


def test_generate_gives_the_references_greedy_tokens(run, small_qwen3):
    arguments = (
        "generate",
        small_qwen3,
        "--prompt=Once",
        "--max-tokens=4",
        "--temperature=0",
        "--json",
    )
    ours, theirs = (
        json.loads(run(*arguments, "--backend", b).stdout) for b in ("triton", "reference")
    )
    assert ours["backend"] == "triton" and ours["token_ids"] == theirs["token_ids"]


@pytest.mark.parametrize("family", ["gpt2", "gemma3_text", "qwen3"])
def test_the_static_cache_follows_stock_transformers(monkeypatch, family):
    monkeypatch.setattr(static_engine, "_SHORTEST_VIEW", 8)
    monkeypatch.setattr(static_engine, "_PREFILL_CHUNK", 5)
    model, ids = tiny.model_of(family).to(KERNELS.device), tiny.some_ids(24)
    engine = Cursor(static_engine.StaticEngine(model, "", 24))
    other = Cursor(engine.engine)
    logits = [engine.forward(ids[:14], 0, 12)]
    engine.forward([1, 2, 3], 14, 0)
    for at in range(14, 24):
        logits.append(engine.forward([ids[at]], at))
        if at % 3 == 0:
            other.forward([7] * at, 0)
    wanted = model(torch.tensor([ids], device=KERNELS.device)).logits[0, 2:].cpu()
    assert tiny.relative_error(np.concatenate(logits), wanted) < 1e-4


@pytest.fixture(scope="module")
def small_qwen3(tmp_path_factory):
    """Every tile takes the interpreter a noticeable time."""
    shape = dict(hidden_size=64, intermediate_size=64, head_dim=16)
    return tiny.packed_file(tmp_path_factory.mktemp("small") / "m.sqpk", table_bits=2, **shape)


@pytest.fixture
def warm_engine(small_qwen3):
    engine = open_engine(read(small_qwen3), "triton", None, 16)
    engine.run([Span(engine.new_cache(), [1, 2])])
    return engine


def test_the_step_has_no_host_read_and_shares_launches(warm_engine):
    called = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            called.append(str(op))
            return op(*args, **(kwargs or {}))

    with Watch():
        warm_engine.step()
    assert not [
        op for op in called if re.search("_local_scalar_dense|nonzero|lift_fresh|equal", op)
    ]
    blocks, groups, stages, head = 2, 4, 2, 1
    assert called.count("shamanq.sign_product.default") == blocks * groups * stages + head


def test_the_step_traces_whole(warm_engine):
    graphs = []

    def keep(graph, _inputs):
        graphs.append(graph)
        return graph.forward

    step = torch.compile(warm_engine.step, backend=keep, fullgraph=True, dynamic=False)
    with torch.no_grad():
        traced = [step().float().cpu() for _ in range(2)]
    (graph,) = graphs
    values = [node.meta.get("example_value") for node in graph.graph.nodes]
    assert all(type(size) is int for v in values if torch.is_tensor(v) for size in v.shape)
    assert sum("sign_product" in str(node.target) for node in graph.graph.nodes) == 17
    cursor = Cursor(warm_engine)
    cursor.forward([1, 2], 0)
    eager = [cursor.forward([0], at) for at in (2, 3)]
    # Traced attention differs in the last bit, which can tip the kernel's rounding to 16 bits.
    assert tiny.relative_error(traced, eager) < TOLERANCE[torch.float32]
    assert tiny.relative_error(*eager) > 0.1, "a position stuck in the trace would not show"


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_no_gpu_and_no_interpreter_says_what_is_missing(run, chat_file, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    result = run("generate", chat_file, "--prompt", "a", "--backend", "triton", status=1)
    assert "needs a GPU" in result.stderr and "TRITON_INTERPRET=1" in result.stderr


@pytest.fixture(scope="module")
def compiled(pytestconfig):
    command = [sys.executable, "-m", "tools.triton_report", "--json"]
    return json.loads(subprocess.check_output(command, env=COMPILING, cwd=pytestconfig.rootpath))


@pytest.mark.parametrize(
    ("target", "shared_kib"), [("sm_75", 64), ("sm_80", 163), ("sm_90", 227), ("gfx942", 64)]
)
def test_kernels_compile_fit_and_do_not_spill(compiled, target, shared_kib):
    kernels = compiled[target]["kernels"]
    assert {kernel["name"] for kernel in kernels} == {
        "decode_kernel",
        "prefill_kernel",
        "lookup_kernel",
    }
    for kernel in kernels:
        assert kernel["shared_bytes"] <= shared_kib * 1024
        assert kernel["spilled_bytes"] == (None if target == "gfx942" else 0)
    assert compiled[target]["compiles_for_new_lengths"] == 0


def test_the_decode_loop_is_short(compiled):
    loops = [k for k in compiled["sm_80"]["kernels"] if k["name"] == "decode_kernel"]
    assert loops and all(0.75 < kernel["instructions_per_sign"] <= 1.2 for kernel in loops)
