"""Several texts on one model."""

import asyncio
import contextlib
import itertools
import multiprocessing
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from shamanq_formats import ShamanQError
from shamanq_runtime import load
from shamanq_runtime.engines.protocol import Scores
from shamanq_runtime.generation import batching
from shamanq_runtime.generation.sampling import Rows, Sampler, Sampling
from shamanq_runtime.generation.sequence import Sequence
from shamanq_runtime.results import gather
from tests import tiny
from tests.scripted import ScriptedEngine, ids_of, scripted

SAMPLED = dict(max_tokens=20, temperature=1.0)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("family", ["qwen3", "gemma3_text"])
def test_each_caller_gets_the_tokens_that_it_would_get_alone(tmp_path, family, backend):
    path = tiny.packed_file(tmp_path / "m.sqpk", family)
    prompts = [tiny.prose()[:length] + end for length in (1, 60, 130, 200) for end in "ab"]
    alone = [
        load(path, backend=backend).generate(prompt, seed=seed, **SAMPLED).token_ids
        for seed, prompt in enumerate(prompts)
    ]
    model = load(path, backend=backend)
    with ThreadPoolExecutor(len(prompts)) as callers:
        jobs = [callers.submit(model.generate, p, seed=i, **SAMPLED) for i, p in enumerate(prompts)]
    assert [job.result().token_ids for job in jobs] == alone
    assert len(set(map(tuple, alone))) == len(prompts)


def test_interleaved_streams_share_their_steps_and_run_no_token_twice(chat_file):
    model, engine = scripted(chat_file, "x")
    streams = [model.stream(letter * 50, max_tokens=30) for letter in "ab"]
    assert len(list(zip(*streams, strict=True))) == 30
    assert sum(map(sum, engine.batches)) == 2 * (50 + 29) and len(engine.batches) <= 32


def batcher_with(monkeypatch, *lengths):
    """Prompts of these lengths, of which those of one token decode on. A token takes a second."""
    engine = ScriptedEngine([70], 10**4)
    engine.chunk, engine.shared_chunk = 40, 10
    clock = SimpleNamespace(perf_counter=lambda: sum(map(sum, engine.batches)))
    monkeypatch.setattr(batching, "time", clock)
    batcher, letters = batching.Batcher(engine), itertools.count()

    def add(length):
        sampler = Sampler(Sampling(), 0, [], Rows(256))
        ids, never = [next(letters)] * length, threading.Event()
        limits = dict(tokens_left=10**4 if length == 1 else 1, end_ids=frozenset())
        batcher.running.append(Sequence(ids=ids, sampler=sampler, cancelled=never, **limits))
        return batcher.running[-1]

    def run_until_over(awaited):
        started = clock.perf_counter()
        while not awaited.is_over:
            batch = batcher.next_batch()
            batcher.hand_out(batch, batcher.run([*batch.values()]))
            for sequence in batch:
                sequence.unread.clear()
        return clock.perf_counter() - started

    return engine, [*map(add, lengths)], add, run_until_over


def test_a_long_prompt_and_running_streams_get_equal_time(monkeypatch):
    engine, (talker, long), _, run_until_over = batcher_with(monkeypatch, 1, 1000)
    seconds = run_until_over(long)
    assert 0.45 < len(talker.ids) / seconds < 0.55
    assert max(map(sum, engine.batches[1:])) == 1 + engine.shared_chunk


def test_a_short_prompt_overtakes_a_long_one_which_never_starves(monkeypatch):
    _, (long, short), add, run_until_over = batcher_with(monkeypatch, 1000, 100)
    assert run_until_over(short) == 100
    for _ in range(80):
        run_until_over(add(40))
    assert long.is_over


def test_a_stream_that_nobody_reads_waits_and_a_closed_one_ends(chat_file):
    model, engine = scripted(chat_file, "x")
    idle, closed = model.stream("a"), model.stream("b")
    next(closed), next(idle)
    closed.close()
    engine.batches.clear()
    model.generate("c", max_tokens=50)
    assert 50 < sum(map(sum, engine.batches)) < 60
    assert len(gather(idle).token_ids) == 255


def test_cancelling_ends_a_prompt_within_one_chunk(chat_file):
    cancelled = threading.Event()
    model, engine = scripted(chat_file, [lambda: cancelled.set() or 0])
    engine.chunk = 10
    assert not list(model._stream("a" * 200, {}, cancelled)) and engine.batches == [[10]]


def test_the_longest_prefix_is_reused_from_finished_and_running_texts(chat_file):
    model, engine = scripted(chat_file, "x")
    for prompt in ("system one", "system two, and more", "other"):
        model.generate(prompt, max_tokens=1)
    running = model.stream("system two!")
    next(running)
    assert engine.calls[-1] == (ids_of("!"), len("system two"))
    model.generate("system two!?", max_tokens=1)
    assert engine.calls[-1] == (ids_of("?"), len("system two!"))


def test_finished_texts_keep_at_most_one_context(chat_file):
    model, engine = scripted(chat_file, "x", context=100)
    for letter in "abcba":
        model.generate(letter * 40, max_tokens=1)
    assert [start for _, start in engine.calls] == [0, 0, 0, 39, 0]


def test_a_long_history_outlasts_small_requests_but_not_for_ever(chat_file):
    model, engine = scripted(chat_file, "x", context=1000)
    engine.kept_texts = 2

    def after_others(count):
        for index in range(count):
            model.generate(chr(65 + index % 26) * 20, max_tokens=1)
        return model.generate("a" * 200, max_tokens=1).cached_tokens

    assert [after_others(count) for count in (0, 5, 5, 30)] == [0, 199, 199, 0]


def test_closing_frees_the_engine_and_ends_open_streams(chat_file):
    with load(chat_file, backend="cpu") as model:
        engine, stream = weakref.ref(model._generator.scheduler._engine), model.stream("a", seed=0)
        next(stream)
    assert engine() is None
    for call in (lambda: list(stream), lambda: model.generate("a")):
        with pytest.raises(ShamanQError, match="closed"):
            call()
    model.close()


def test_async_streams_give_the_same_tokens_and_leave_the_loop_free(chat_file):
    model, gate = load(chat_file), threading.Event()
    held, engine = scripted(chat_file, [lambda: gate.wait(60) and 70])

    async def tokens(source, prompt):
        return [piece.token_id async for piece in source.astream(prompt, seed=0, **SAMPLED)]

    async def main():
        stuck = asyncio.create_task(tokens(held, "a"))
        found = await asyncio.gather(tokens(model, "a"), tokens(model, "b"))
        stuck.cancel()
        await asyncio.wait([stuck])
        return found

    assert asyncio.run(main()) == [model.generate(p, seed=0, **SAMPLED).token_ids for p in "ab"]
    gate.set()
    while any(thread.name.startswith("shamanq-stream") for thread in threading.enumerate()):
        time.sleep(0.01)
    assert len(engine.calls) == 1


def test_the_repetition_penalty_forgets_what_leaves_its_window():
    def drawn(window):
        settings = Sampling(temperature=0, repetition_penalty=100)
        sampler = Sampler(settings, 0, [0], Rows(5), window=window)
        return [sampler(Scores(np.array([[5, 4, 3, 2, 1]], np.float32))) for _ in range(4)]

    assert (drawn(None), drawn(2), drawn(0)) == ([1, 2, 3, 4], [1, 2, 0, 1], [0, 0, 0, 0])


def test_a_failed_step_reaches_all_its_readers_and_the_model_goes_on(chat_file):
    def fail():
        raise ShamanQError("no memory")

    model, _ = scripted(chat_file, [1, fail, 2, 3])
    first = model.stream("a")
    next(first)
    for stream in (model.stream("b"), first):
        with pytest.raises(ShamanQError, match="no memory"):
            next(stream)
    assert model.generate("c", max_tokens=2).token_ids == [2, 3]


@pytest.mark.parametrize("length", [10, 63])
def test_an_interrupt_in_anothers_step_changes_no_token(chat_file, monkeypatch, length):
    prompt, model = tiny.prose()[:length], load(chat_file)
    alone = load(chat_file).generate(prompt, seed=0, **SAMPLED).token_ids
    stream, call = (
        model.stream(prompt, seed=0, **SAMPLED),
        model._generator.scheduler._engine._runner.call,
    )
    first = next(stream)

    def interrupted(*arguments):
        call(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(model._generator.scheduler._engine._runner, "call", interrupted)
        model.generate("other")
    assert gather([first, *stream]).token_ids == alone


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_works_while_another_thread_generates(chat_file):
    model, inside, go_on = load(chat_file), threading.Event(), threading.Event()
    wanted = model.generate("abc", seed=0, **SAMPLED).token_ids

    def hold(*_):
        inside.set()
        return not go_on.wait(60)

    def generate():
        with contextlib.suppress(ShamanQError):  # the held call writes no logits
            next(model.stream("x" * 200))

    def child():
        assert model.generate("abc", seed=0, **SAMPLED).token_ids == wanted

    runner = model._generator.scheduler._engine._runner
    runner.call = lambda *_, call=runner.call: call(hold)
    holder = threading.Thread(target=generate, daemon=True)
    holder.start()
    assert inside.wait(60)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    del runner.call
    go_on.set()
    holder.join()
    assert process.exitcode == 0
