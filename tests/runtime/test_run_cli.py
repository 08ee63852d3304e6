import json
import os
import subprocess
import sys
import textwrap

import pytest

import shamanq_runtime.cli
from shamanq_runtime import load
from shamanq_runtime.cli.wrapping import WordWrapper
from shamanq_runtime.kernels.cpu.runner import instruction_sets
from tests import tiny
from tests.scripted import ids_of, scripted

WITHOUT_TORCH = """
import sys
absent = ["torch", "transformers", "triton", "rich", "starlette", "safetensors", "pydantic"]
sys.modules.update(dict.fromkeys(absent))
from {package}.cli import main
main()
"""


def plain_install(*arguments, package="shamanq_runtime"):
    return [sys.executable, "-c", WITHOUT_TORCH.format(package=package), *map(str, arguments)]


@pytest.fixture
def say(monkeypatch, chat_file):
    def script(reply, path=chat_file):
        model, engine = scripted(path, reply)
        monkeypatch.setattr(shamanq_runtime.cli, "load", lambda *_, **__: model)
        return engine

    return script


def test_generate_json_in_a_new_process_with_no_torch(chat_file):
    command = plain_install(
        "generate", chat_file, "--prompt", "Hi", "--max-tokens", 9, "--seed", 3, "--json"
    )
    found, wanted = (
        json.loads(subprocess.check_output(command)),
        load(chat_file, backend="cpu").generate("Hi", max_tokens=9, seed=3),
    )
    assert (found["text"], found["token_ids"]) == (wanted.text, wanted.token_ids)
    assert (found["finish_reason"], found["backend"]) == (wanted.finish_reason, "cpu")


def test_chat_from_a_pipe_with_no_torch(chat_file):
    done = subprocess.run(
        plain_install("chat", chat_file, "--max-tokens", 5),
        input=b"one\ntwo\n",
        capture_output=True,
    )
    assert done.returncode == 0 and done.stdout, done.stderr


@pytest.mark.parametrize(
    ("package", "arguments", "extra"),
    [
        ("shamanq_runtime", ["generate", "--prompt", "a", "--backend", "reference"], "export"),
        ("shamanq_runtime", ["serve"], "serve"),
        ("shamanq_export", ["verify"], "export"),
    ],
)
def test_a_missing_extra_gets_one_line(chat_file, package, arguments, extra):
    done = subprocess.run(
        plain_install(*arguments, chat_file, package=package), capture_output=True, text=True
    )
    assert (
        done.returncode == 1
        and done.stderr.count("\n") == 1
        and "Run: pip install " in done.stderr
        and f"[{extra}]" in done.stderr
    )


def test_help_imports_nothing_heavy():
    assert b"--dry-run" in subprocess.check_output(
        plain_install("quantize", "--help", package="shamanq_export")
    )


def test_a_closed_output_pipe_gives_no_traceback(chat_file):
    process = subprocess.Popen(
        plain_install("generate", chat_file, "--prompt", "a"), stdout=-1, stderr=-1
    )
    process.stdout.close()
    assert process.stderr.read() == b"" and process.wait() == 1


def test_an_empty_or_piped_prompt(run, say):
    engine = say("b")
    assert run("generate", "m", "--prompt", "", "--max-tokens", 1).stdout == "b\n"
    assert run("generate", "m", "--prompt", "-", "--max-tokens", 1, stdin="é").stdout == "éb\n"
    assert engine.calls == [([tiny.END_ID], 0), (ids_of("é"), 0)]


def test_model_output_and_file_names_stay_text(run, say):
    assert "\\x1b[2J[bold]" in run("bench", "\x1b[2J[bold].sqpk", status=1).stderr
    say("[bold]\x1b]0;x\x07\x9b" + tiny.END)
    assert run("chat", "m", stdin="hi\n").stdout == "[bold]\\x1b]0;x\\x07\\x9b\n"


def test_chat_commands(chat_typing, say, tmp_path):
    engine, saved = say("ok" + tiny.END), tmp_path / "chat.json"
    lines = [
        "lost",
        "/reset",
        "/help",
        "/think off",
        '"""',
        "a",
        "b",
        '"""',
        "//c",
        f"/save {saved}",
        f"/save {saved}",
        "/what",
        "/exit",
        "never",
    ]
    result = chat_typing("\n".join(lines), "m", "--system", "Be brief")
    contents = [message["content"] for message in json.loads(saved.read_text())["messages"]]
    assert contents == ["Be brief", "a\nb", "ok", "/c", "ok"] and result.stdout == "ok\n" * 3
    assert all(words in result.stderr for words in ("/reset ", "exists already", "Cannot do /what"))
    assert tiny.tokenizer_of().decode(engine.calls[3][0]).endswith("<think></think>")


def test_ctrl_c_ends_only_the_reply(chat_typing, say):
    def interrupt():
        raise KeyboardInterrupt

    say([*ids_of("ab"), interrupt, *ids_of("cd" + tiny.END)])
    result = chat_typing("one\ntwo\n", "m")
    assert result.stdout == "ab\ncd\n" and "interrupted" in result.stderr


@pytest.mark.parametrize(
    ("piped", "prompt", "asked"),
    [
        ("def f():\n    pass\n\nf()\n", [], "def f():\n    pass\n\nf()"),
        ("/usr/bin/env\n/exit\n", [], "/usr/bin/env\n/exit"),
        ("x = 1\n", ["Explain it."], "x = 1\n\nExplain it."),
        ("", ["/help"], "/help"),
    ],
)
def test_a_pipe_or_a_prompt_gets_one_answer(run, say, piped, prompt, asked):
    engine = say("ok" + tiny.END)
    assert run("chat", "m", *prompt, stdin=piped).stdout == "ok\n"
    assert f"user\n{asked}{tiny.END}" in tiny.tokenizer_of().decode(engine.calls[0][0])


def test_one_answer_as_json_and_no_answer_to_nothing(run, say):
    say("<think>Hm</think>ok" + tiny.END)
    answer = json.loads(run("chat", "m", "Hi", "--json").stdout)
    assert (answer["text"], answer["reasoning_content"]) == ("ok", "Hm")
    assert "nothing to answer" in run("chat", "m", stdin=" \n", status=1).stderr


def test_a_base_model_continues_the_text_and_says_so(run, say, tmp_path):
    engine = say(" on" + tiny.END, tiny.packed_file(tmp_path / "base.sqpk"))
    result = run("chat", "m", stdin="Go\n")
    assert result.stdout == " on\n" and "base model" in result.stderr
    assert engine.calls[0] == (ids_of("Go"), 0)


def test_bench(run, chat_file):
    sizes = "--prompt-tokens", 8, "--gen-tokens", 4, "--depth", 16, "--backend", "cpu"
    found = json.loads(run("bench", chat_file, *sizes, "--threads", 1, "--json").stdout)
    assert (found["backend"], found["threads"]) == (f"cpu-{instruction_sets()[0]}", 1)
    assert found["decode_tokens_per_s"] > 0 and found["prefill_tokens_per_s"] > 0
    together = run("bench", chat_file, *sizes, "--parallel", 3, "--kv-bits", 16, "--json")
    assert json.loads(together.stdout).keys() == found.keys()
    assert "context holds 256" in run("bench", chat_file, status=1).stderr


def _claiming(**config):
    return lambda path: tiny.packed_file(path, edit=tiny.with_config(**config))


def _templated(source):
    return lambda path: tiny.packed_file(path, template=source)


def chat_under_a_memory_cap(path, context):
    capped = ["sh", "-c", 'ulimit -v 1500000 && exec "$@"', "sh"]
    return subprocess.run(
        capped + plain_install("chat", path, "--threads", 1, "--context", context),
        input="Hi\n",
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_huge_context_takes_no_memory_until_it_is_used(tmp_path):
    path = _claiming(max_position_embeddings=1 << 24)(tmp_path / "x.sqpk")
    result = chat_under_a_memory_cap(path, 1 << 24)
    assert result.returncode == 0 and result.stdout, result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: path.write_bytes((1 << 42).to_bytes(8, "little") + b"{}"), "header claims"),
        (_claiming(num_attention_heads=1 << 40), "Cannot run this file"),
        (_templated("{{ ''.__class__.__mro__ }}"), "Python attribute"),
        (_templated("{{ 'x' | center(1099511627776) }}"), "chat template failed"),
    ],
)
def test_terabyte_claims_are_refused_under_a_memory_cap(tmp_path, make, cause):
    make(path := tmp_path / "x.sqpk")
    result = chat_under_a_memory_cap(path, 64)
    assert result.returncode == 1 and cause in result.stderr and "Traceback" not in result.stderr


def test_chat_sets_options_and_loads_what_it_saved(chat_typing, say, chat_file, tmp_path):
    engine, saved = say("<think>Hm</think>ok" + tiny.END), tmp_path / "chat.json"
    first = chat_typing(f"Hi\n/save {saved}\n", chat_file, "--system", "Rules")
    assert first.stdout == "ok\n" and "\nHm\n" in first.stderr
    engine = say("abc")
    second = chat_typing(f"/load {saved}\n/set max-tokens 2\n/set\nMore\n", chat_file)
    assert second.stdout == "ab\n" and "max_tokens 2\n" in second.stderr
    prompt = tiny.tokenizer_of().decode(engine.calls[0][0])
    assert all(part in prompt for part in ("Rules", "Hi", "ok", "More"))
    for line, cause in [
        ("/set top_p 7", "from 0 to 1"),
        ("/set heat 1", "no option"),
        (f"/load {chat_file}", "not a conversation"),
    ]:
        assert cause in chat_typing(line, chat_file).stderr


def test_chat_says_when_there_is_no_thinking_to_switch(chat_typing, tmp_path):
    path = tiny.packed_file(tmp_path / "m.sqpk", template="{{ messages[0].content }}")
    assert chat_typing("/think off", path, "--thinking").stderr.count("no thinking mode") == 2


@pytest.mark.parametrize("size", [1, 3, 100])
def test_streamed_text_wraps_as_textwrap_does(size):
    text, wrapper = " ".join(tiny.prose(60).split()) + "\n", WordWrapper(30)
    found = "".join(wrapper.push(text[at : at + size]) for at in range(0, len(text), size))
    assert found.splitlines() == textwrap.wrap(text, 30, break_on_hyphens=False)
