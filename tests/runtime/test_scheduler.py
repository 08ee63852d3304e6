"""Several texts on one model."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from shamanq_formats import ShamanQError
from shamanq_runtime import load
from shamanq_runtime.results import gather
from tests import tiny
from tests.scripted import ids_of, scripted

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


def test_a_long_prompt_runs_in_chunks_beside_the_steps_of_others(chat_file):
    model, engine = scripted(chat_file, "x")
    engine.chunk, talker = 40, model.stream("a")
    next(talker)
    model.generate("b" * 100, max_tokens=1)
    assert engine.batches == [[1], [1, 40], [1, 40], [1, 20]]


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
    stream, call = model.stream(prompt, seed=0, **SAMPLED), model._engine._runner.call
    first = next(stream)

    def interrupted(*arguments):
        call(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(model._engine._runner, "call", interrupted)
        model.generate("other")
    assert gather([first, *stream]).token_ids == alone


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_works_while_another_thread_generates(chat_file):
    model, inside, go_on = load(chat_file), threading.Event(), threading.Event()
    wanted = model.generate("abc", seed=0, **SAMPLED).token_ids

    def hold(*_):
        inside.set()
        return not go_on.wait(60)

    def child():
        assert model.generate("abc", seed=0, **SAMPLED).token_ids == wanted

    runner = model._engine._runner
    runner.call = lambda *_, call=runner.call: call(hold)
    holder = threading.Thread(target=lambda: next(model.stream("x" * 200), None), daemon=True)
    holder.start()
    assert inside.wait(60)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    del runner.call
    go_on.set()
    holder.join()
    assert process.exitcode == 0
