"""On the GPU where there is one, and else through Triton's interpreter."""

import json
import re

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

pytest.importorskip("triton")

from shamanq_formats.reader import read
from shamanq_formats.schema import MAX_CONTEXT
from shamanq_runtime import load
from shamanq_runtime.engines import selection
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.gpu import launch
from shamanq_runtime.engines.gpu.device import Device
from shamanq_runtime.engines.gpu.engine import GpuEngine
from shamanq_runtime.engines.gpu.sampling import DeviceSampler
from shamanq_runtime.engines.protocol import Scores, Span
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.engines.torch import static_engine
from shamanq_runtime.generation.sampling import Rows, Sampler, Sampling
from tests import tiny
from tests.runtime import interpreter  # noqa: F401
from tools.triton_report import KERNELS

ON = Device.here()
ERROR = 0.05 if ON.dtype == torch.bfloat16 else 3e-3
IDS = tiny.some_ids(40)
ONE_BLOCK = {  # or two, that show what is the family's own
    "smollm3": dict(no_rope_layers=[0]),
    "qwen3_moe": dict(mlp_only_layers=[]),
    "qwen3_5_text": dict(num_hidden_layers=2, layer_types=["linear_attention", "full_attention"]),
    "gemma4_text": dict(
        num_hidden_layers=2, layer_types=["full_attention"] * 2, num_kv_shared_layers=1
    ),
    "gemma4_text:moe": dict(layer_types=["full_attention"]),
}


def small(folder, family="qwen3", **changes):
    """Every program takes the interpreter a noticeable time."""
    given = (tiny.FAMILIES | tiny.RECOMBINED)[family]
    sizes = dict(hidden_size=64, intermediate_size=64, num_attention_heads=2, num_key_value_heads=1)
    sizes |= dict(n_embd=64, n_head=2, n_layer=1, sliding_window=4, shared_intermediate_size=64)
    sizes |= dict(num_hidden_layers=1, layer_types=given.get("layer_types", [])[:1])
    sizes = {key: size for key, size in sizes.items() if key in given} | ONE_BLOCK.get(family, {})
    return tiny.packed_file(folder / "m.sqpk", family, table_bits=16, **sizes | changes)


def stock_logits(folder, ids):
    return (
        tiny.stock_model(folder / "m.sqpk")(torch.tensor([ids]), use_cache=False).logits[0].numpy()
    )


@pytest.mark.parametrize("stages", [0, 1], ids=["filtered", "factors"])
@pytest.mark.parametrize("family", tiny.GPU_FAMILIES)
def test_a_prompt_and_a_batch_of_two_lengths_give_the_references_logits(tmp_path, family, stages):
    file = read(small(tmp_path, family, stages=stages))
    engine = open_engine(file, "triton", None, 64)
    assert isinstance(engine, GpuEngine)
    wanted, cache = stock_logits(tmp_path, IDS[:11]), engine.new_cache()
    (prompt,) = engine.run([Span(cache, IDS[:10], 10, upcoming=9)])
    starts = [10, cache.reusable(6)]
    batch = engine.run([Span(cache.prefix(at), IDS[at : at + 1]) for at in starts])
    assert tiny.relative_error(prompt.logits, wanted[:10]) < ERROR
    assert tiny.relative_error([scores.logits[0] for scores in batch], wanted[starts]) < ERROR


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("granitemoe", dict(num_local_experts=3)),
        ("gpt_oss", {}),
        ("glm4_moe_lite", dict(num_key_value_heads=2)),
        ("nemotron_h", dict(hybrid_override_pattern="M*", num_hidden_layers=2)),
        ("lfm2", dict(num_hidden_layers=2, layer_types=["conv", "full_attention"])),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_newer_families_run_in_our_decoder_or_on_our_kernels(tmp_path, family, changes):
    engine = open_engine(read(small(tmp_path, family, stages=0, **changes)), "triton", None, 16)
    assert (engine.backend, isinstance(engine, GpuEngine)) == ("triton", family == "granitemoe")
    cursor = Cursor(engine)
    found = [*cursor.forward(IDS[:2], 0, 2), *cursor.forward(IDS[2:3], 2)]
    assert tiny.relative_error(found, stock_logits(tmp_path, IDS[:3])) < ERROR


@pytest.mark.parametrize("family", ["llama", "gemma3_text"])
def test_a_prompt_of_several_blocks_of_queries_and_keys(tmp_path, family):
    file, ids = read(small(tmp_path, family, max_position_embeddings=256)), tiny.some_ids(100)
    cursor = Cursor(open_engine(file, "triton", None, 128))
    cursor.forward(ids[:20], 0, 0)
    found = cursor.forward(ids[20:], 20, 80)
    assert tiny.relative_error(found, stock_logits(tmp_path, ids)[20:]) < ERROR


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
    table = torch.zeros(5, 1, dtype=torch.long, device=ON.device)

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            called.extend([] if op.is_view or "empty" in str(op) else [str(op)])
            return op(*args, **(kwargs or {}))

    with monkeypatch.context() as patch:
        for kernel in KERNELS:
            patch.setattr(kernel, "run", lambda *_, own=kernel, **__: called.append(own.__name__))
        with Watch():
            engine.step(table)
    return called


@pytest.mark.parametrize(
    ("family", "stages", "launches"),
    [("qwen3", 0, 7), ("qwen3", 1, 11), ("qwen3_moe", 0, 12), ("qwen3_moe", 1, 16)],
)
def test_the_launches_of_a_block_and_no_read_back(tmp_path, monkeypatch, family, stages, launches):
    sizes = dict(stages=stages, **dict(moe_intermediate_size=128) if "moe" in family else {})
    paths = (small(tmp_path, family, num_hidden_layers=n, **sizes) for n in (1, 2))
    one, two = (launches_of_a_step(path, monkeypatch) for path in paths)
    assert len(two) - len(one) == launches and len(one) - launches <= 7
    assert not [op for op in two if re.search("_local_scalar|nonzero|lift_fresh|equal", op)]


@pytest.mark.parametrize(("family", "stages"), [("qwen3_5_moe_text", 0), ("llama", 1)])
def test_a_sequences_logits_do_not_depend_on_its_neighbours(tmp_path, family, stages):
    engine = open_engine(read(small(tmp_path, family, stages=stages)), "triton", None, 16)
    cache = engine.new_cache()
    engine.run([Span(cache, IDS[:1], 0)])
    (alone,) = engine.run([Span(cache.prefix(1), IDS[1:2])])
    others = [Span(engine.new_cache(), [token]) for token in IDS[2:4]]
    found = engine.run([*others, Span(cache, IDS[1:2])])[-1]
    np.testing.assert_array_equal(found.logits, alone.logits)


def test_a_recurrent_text_goes_on_from_just_before_its_prompts_end(tmp_path):
    file = read(
        small(tmp_path, "qwen3_5_text", num_hidden_layers=1, layer_types=["linear_attention"])
    )
    engine = open_engine(file, "triton", None, 64)
    engine.run([Span(cache := engine.new_cache(), IDS[:11], 0)])
    assert [cache.reusable(length) for length in (2, 3, 10, 11)] == [0, 3, 3, 11]
    (found,) = engine.run([Span(cache.prefix(10), IDS[20:22])])
    wanted = stock_logits(tmp_path, IDS[:3] + IDS[20:22])
    assert tiny.relative_error(found.logits[0], wanted[-1]) < ERROR


def test_offsets_past_int32_in_the_cache(tmp_path):
    """With no positions and a window of one, a token's logits are the same anywhere."""
    sizes = dict(no_rope_layers=[0], layer_types=["sliding_attention"], use_sliding_window=True)
    sizes |= dict(sliding_window=1, max_position_embeddings=MAX_CONTEXT, head_dim=72)
    engine = open_engine(read(small(tmp_path, "smollm3", **sizes)), "triton", None, MAX_CONTEXT)
    near, far = engine.new_cache(), engine.new_cache()
    far.rows, far.length = far.rows.new_empty(MAX_CONTEXT, far.rows.shape[1]), MAX_CONTEXT - 10
    assert far.rows.numel() > 2**31  # of which the CPU touches one page
    first, last = engine.run([Span(near, IDS[:9]), Span(far, IDS[:9])])
    np.testing.assert_array_equal(last.logits, first.logits)
    first, last = engine.run([Span(near, [7]), Span(far, [7])])
    np.testing.assert_array_equal(last.logits, first.logits)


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
    logits = 2 * torch.randn(24, 4500, generator=torch.Generator().manual_seed(0))
    logits[:, :6] += 7  # so that tokens come again, and their penalties matter
    ours, theirs = (Sampler(settings, 7, [1, 2], Rows(4490, [3]), {9: 9.0}) for _ in range(2))
    device = DeviceSampler(2, 4500, ON.device)
    for step, row in enumerate(logits):
        place = int(step in (9, 10))  # a sequence moves to another row as others come and go
        device.prepare([None] * place + [ours])
        token = int(device(row.repeat(1 + place, 1).to(ON.device))[place])
        assert token == theirs(Scores(row[None].numpy().copy()))
        ours(Scores(np.empty((0, 4500)), token=token))
    logits[0, 4000] = torch.nan
    assert device(logits[:1].to(ON.device)).tolist() == [-1]


@pytest.mark.parametrize("fault", [None, "wrong", "no compiler"])
def test_auto_trusts_a_gpu_only_after_checking_it(tmp_path, monkeypatch, caplog, fault):
    def broken(_self, _x, _routes, _norm, output, _target):
        if fault == "no compiler":
            raise RuntimeError("Failed to find C compiler")
        if output:
            output[0].fill_(1)

    monkeypatch.setattr(selection, "_has_gpu", lambda: True)
    if fault:
        monkeypatch.setattr(launch.Launch, "__call__", broken)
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
