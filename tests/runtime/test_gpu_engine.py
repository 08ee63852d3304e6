"""On the GPU where there is one, and else through Triton's interpreter."""

import json
import re

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

pytest.importorskip("triton")

from shamanq_formats.reader import read
from shamanq_runtime import load
from shamanq_runtime.engines import selection
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.gpu import attention, launch
from shamanq_runtime.engines.gpu.device import Device
from shamanq_runtime.engines.gpu.engine import GpuEngine
from shamanq_runtime.engines.gpu.sampling import NARROW, DeviceSampler
from shamanq_runtime.engines.protocol import Scores, Span
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.engines.torch import static_engine
from shamanq_runtime.generation.sampling import Rows, Sampler, Sampling
from tests import tiny
from tools.triton_report import KERNELS

ON = Device.here()
ERROR = 0.05 if ON.dtype == torch.bfloat16 else 3e-3
IDS = tiny.some_ids(40)
COVERED = [family for family in tiny.NATIVE_FAMILIES if not family.startswith("qwen3_5")]
ONE_BLOCK = {  # or two, that show what is the family's own
    "smollm3": dict(no_rope_layers=[0]),
    "qwen3_moe": dict(mlp_only_layers=[]),
    "gemma4_text": dict(
        num_hidden_layers=2, layer_types=["full_attention"] * 2, num_kv_shared_layers=1
    ),
    "gemma4_text:moe": dict(layer_types=["full_attention"]),
}


def small(folder, family="qwen3", **changes):
    """Every program takes the interpreter a noticeable time."""
    given = tiny.FAMILIES[family]
    sizes = dict(hidden_size=64, intermediate_size=64, num_attention_heads=2, num_key_value_heads=1)
    sizes |= dict(n_embd=64, n_head=2, n_layer=1, sliding_window=4, shared_intermediate_size=64)
    sizes |= dict(num_hidden_layers=1, layer_types=given.get("layer_types", [])[:1])
    sizes = {key: size for key, size in sizes.items() if key in given} | ONE_BLOCK.get(family, {})
    return tiny.packed_file(folder / "m.sqpk", family, table_bits=16, **sizes | changes)


@pytest.mark.parametrize(
    ("family", "stages"), [*((family, 1) for family in COVERED), ("gpt2", 0), ("qwen3_moe", 0)]
)
def test_a_prompt_and_a_batch_of_three_lengths_give_the_references_logits(tmp_path, family, stages):
    file = read(small(tmp_path, family, stages=stages))
    engine, reference = (
        open_engine(file, backend, None, 64) for backend in ("triton", "reference")
    )
    assert isinstance(engine, GpuEngine)
    wanted, cache = Cursor(reference).forward(IDS[:11], 0, 11), engine.new_cache()
    (prompt,) = engine.run([Span(cache, IDS[:10], 10)])
    batch = engine.run([Span(cache.prefix(at), IDS[at : at + 1]) for at in (10, 0, 6)])
    assert tiny.relative_error(prompt.logits, wanted[:10]) < ERROR
    assert tiny.relative_error([scores.logits[0] for scores in batch], wanted[[10, 0, 6]]) < ERROR


def test_torchs_attention_gets_no_offset_past_its_limit(tmp_path, monkeypatch):
    file = read(small(tmp_path, "llama", num_hidden_layers=2))
    wanted = Cursor(open_engine(file, "reference", None, 64)).forward(IDS[:20], 0)
    attend, reaches = torch.nn.functional.scaled_dot_product_attention, []

    def measuring(*tensors, **options):
        reaches.append(
            max(n * step for t in tensors for n, step in zip(t.shape, t.stride(), strict=True))
        )
        return attend(*tensors, **options)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", measuring)
    monkeypatch.setattr(attention, "_MOST_ELEMENTS", 10 * 64)  # ten positions of one block
    engine = open_engine(file, "triton", None, 64)
    engine.chunk = 10
    assert tiny.relative_error(Cursor(engine).forward(IDS[:20], 0), wanted) < ERROR
    assert reaches == [10 * 64] * 2


def test_a_text_in_pieces_over_several_splits_of_the_cache(tmp_path):
    file = read(small(tmp_path, "llama", stages=2))
    engine, wanted = open_engine(file, "triton", None, 64), open_engine(file, "reference", None, 64)
    engine.chunk, cursor = 20, Cursor(engine)
    found = [cursor.forward(IDS[a:b], a, 1) for a, b in ((0, 37), (37, 39), (39, 40))]
    wanted = Cursor(wanted).forward(IDS, 0, 4)[[0, 2, 3]]
    assert tiny.relative_error(np.concatenate(found), wanted) < ERROR


def test_generate_gives_the_references_tokens_and_no_logits_come_back(run, tmp_path, monkeypatch):
    decode, sizes = GpuEngine._decode, []
    monkeypatch.setattr(
        GpuEngine, "_decode", lambda *g: [(sizes.append(s.logits.size), s)[1] for s in decode(*g)]
    )
    arguments = "generate", small(tmp_path), "--prompt=On", "--max-tokens=3", "--seed=1", "--json"
    ours, theirs = (
        json.loads(run(*arguments, "--backend", b).stdout) for b in ("triton", "reference")
    )
    assert ours["backend"] == "triton" and sizes == [0, 0]
    compared = 1 if ON.dtype == torch.bfloat16 else 3  # BF16 may tip a later draw
    assert ours["token_ids"][:compared] == theirs["token_ids"][:compared]


def launches_of_a_step(path, monkeypatch):
    """The names of our kernels, and of torch's operations that are more than a view."""
    engine, called = open_engine(read(path), "triton", None, 16), []
    table = torch.zeros(4, 1, dtype=torch.long, device=ON.device)

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            called.extend([] if op.is_view or "empty" in str(op) else [str(op)])
            return op(*args, **(kwargs or {}))

    with monkeypatch.context() as patch:
        for kernel in KERNELS:
            patch.setattr(kernel, "run", lambda *_, own=kernel, **__: called.append(own.__name__))
        with Watch():
            engine.step(table, narrow=True)
    return called


@pytest.mark.parametrize(("family", "most"), [("qwen3", 11), ("qwen3_moe", 14)])
def test_the_launches_of_a_block_and_no_read_back(tmp_path, monkeypatch, family, most):
    paths = (small(tmp_path, family, num_hidden_layers=n) for n in (1, 2))
    one, two = (launches_of_a_step(path, monkeypatch) for path in paths)
    assert 8 < len(two) - len(one) <= most and len(one) - most <= 65
    assert not [op for op in two if re.search("_local_scalar|nonzero|lift_fresh|equal", op)]


@pytest.mark.parametrize(
    "settings",
    [
        Sampling(),
        Sampling(temperature=0, repetition_penalty=1.5),
        Sampling(temperature=1.3, top_k=0),
        Sampling(top_k=0, top_p=0.8, frequency_penalty=0.5),
        Sampling(top_k=20, top_p=0.9, min_p=0.05, presence_penalty=1.5, repetition_penalty=1.2),
    ],
)
def test_the_devices_sampler_draws_what_the_hosts_does(settings):
    logits = 2 * torch.randn(300, 500, generator=torch.Generator().manual_seed(0))
    ours, theirs = (Sampler(settings, 7, range(50), Rows(490, [3]), {9: 2.0}) for _ in range(2))
    device, same = DeviceSampler(2, 500, ON.device), 0
    for step, row in enumerate(logits):
        place = step // 100 % 2  # a sequence moves to another row as others come and go
        device.prepare([None] * place + [ours])
        narrow = 0 < ours.most_candidates <= NARROW
        token = int(device(row.expand(1 + place, -1).to(ON.device), narrow=narrow)[place])
        wanted = theirs._draw(Scores(row[None].numpy().copy()), None)
        same += token == wanted
        for sampler in (ours, theirs):
            sampler(Scores(np.empty((0, 500)), token=token))
    assert same >= 299  # a uniform number may fall within rounding of a border
    assert device(torch.full((1, 500), torch.nan, device=ON.device), narrow=True).tolist() == [-1]


@pytest.mark.parametrize("fault", [None, "wrong", "no compiler"])
def test_auto_trusts_a_gpu_only_after_checking_it(tmp_path, monkeypatch, caplog, fault):
    def broken(_self, _x, y, *_):
        if fault == "no compiler":
            raise RuntimeError("Failed to find C compiler")
        y.fill_(1)

    monkeypatch.setattr(selection, "_has_gpu", lambda: True)
    if fault:
        monkeypatch.setattr(launch.Launch, "few", broken)
    assert load(small(tmp_path, "llama")).backend == ("cpu" if fault else "triton")
    assert {None: "", "wrong": "is off by", "no compiler": "find C compiler"}[fault] in caplog.text


def test_another_family_takes_the_transformers_path_uncaptured_if_it_reads_back(tmp_path, caplog):
    sizes = dict(hidden_size=64, word_embed_proj_dim=64, ffn_dim=64)
    file = read(small(tmp_path, "opt", **sizes))
    cursors = [Cursor(open_engine(file, backend, None, 16)) for backend in ("triton", "reference")]
    found, wanted = ([c.forward(IDS[:9], 0), c.forward(IDS[9:10], 9)] for c in cursors)
    assert tiny.relative_error(found, wanted) < ERROR
    assert "lacks the family opt" in caplog.text and "cannot be replayed" in caplog.text


@pytest.mark.parametrize("family", ["gpt_neox", "gemma3_text"])
def test_the_static_cache_follows_stock_transformers(monkeypatch, caplog, family):
    monkeypatch.setattr(static_engine, "_SHORTEST_VIEW", 8)
    monkeypatch.setattr(static_engine, "_PREFILL_CHUNK", 5)
    model, ids = tiny.model_of(family).to(ON.device), tiny.some_ids(24)
    engine = Cursor(static_engine.StaticEngine(model, "", 24))
    other = Cursor(engine.engine)
    logits = [engine.forward(ids[:14], 0, 12)]
    engine.forward([1, 2, 3], 14, 0)
    for at in range(14, 24):
        logits.append(engine.forward([ids[at]], at))
        if at % 3 == 0:
            other.forward([7] * at, 0)
    wanted = model(torch.tensor([ids], device=ON.device)).logits[0, 2:].cpu()
    assert tiny.relative_error(np.concatenate(logits), wanted) < 1e-4 and not caplog.text


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_no_gpu_and_no_interpreter_says_what_is_missing(run, chat_file, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    result = run("generate", chat_file, "--prompt", "a", "--backend", "triton", status=1)
    assert "needs a GPU" in result.stderr and "TRITON_INTERPRET=1" in result.stderr
