"""Fill in the middle, on each route that editors call."""

import json

import pytest
from tokenizers import AddedToken

from shamanq_export.model.tokenizer import tokenizer_assets
from shamanq_runtime.server.cards import card_of
from tests import tiny
from tests.runtime.apis import Chat, Ollama
from tests.runtime.serving import served
from tests.runtime.test_apis import post
from tests.scripted import scripted

TOKENS = ["<|fim_prefix|>", "<|fim_middle|>", "<|fim_suffix|>", "<|fim_pad|>", "<|file_sep|>"]
PREFIX = "def add(a, b):\n    return"
SUFFIX = "\n\nprint(add(1, 2))\n"


@pytest.fixture(scope="module")
def coder(tmp_path_factory):
    tokenizer = tiny.tokenizer_of(tiny.TEMPLATE)
    tokenizer.add_tokens([AddedToken(token, special=False) for token in TOKENS])

    def edit(_manifest, _tensors, assets):
        assets |= tokenizer_assets(tokenizer)

    return tiny.packed_file(tmp_path_factory.mktemp("coder") / "m.sqpk", edit=edit), tokenizer


def streamed_infill(port):
    body = dict(input_prefix=PREFIX[:-6], prompt=PREFIX[-6:], input_suffix=SUFFIX, stream=True)
    lines = post(port, "/infill", **body).text.split("data: ")[1:]
    return "".join(json.loads(line)["content"] for line in lines)


CALLS = {
    "completions": lambda port: (
        Chat(port)
        .client.completions.create(model="m", prompt=PREFIX, suffix=SUFFIX)
        .choices[0]
        .text
    ),
    "ollama": lambda port: Ollama(port).client.generate("m", PREFIX, suffix=SUFFIX).response,
    "infill": lambda port: post(port, "/infill", input_prefix=PREFIX, input_suffix=SUFFIX).json()[
        "content"
    ],
    "streamed infill": streamed_infill,
}


@pytest.mark.parametrize("route", CALLS)
def test_the_prompt_is_as_qwen_coder_documents_it(coder, route):
    path, tokenizer = coder
    model, engine = scripted(path, tokenizer.encode(" a + b<|fim_pad|>"))
    with served(model) as port:
        assert CALLS[route](port) == " a + b"
    documented = f"<|fim_prefix|>{PREFIX}<|fim_suffix|>{SUFFIX}<|fim_middle|>"
    assert engine.calls[0][0] == tokenizer.encode(documented)


def test_other_files_come_first_and_a_marker_in_the_code_stays_text(coder):
    path, tokenizer = coder
    model, engine = scripted(path, tiny.END)
    with served(model) as port:
        extra = [{"filename": "util.py", "text": "ONE = 1\n"}]
        post(port, "/infill", input_prefix='"<|fim_middle|>"', input_extra=extra)
    ids = engine.calls[0][0]
    assert tokenizer.decode(ids).startswith("<|file_sep|>util.py\nONE = 1\n<|file_sep|>")
    assert ids.count(tokenizer.convert_tokens_to_ids("<|fim_middle|>")) == 1


def test_python_fills_in_and_ollama_is_told_that_the_model_can(coder, chat_file):
    path, _ = coder
    assert scripted(path, "x" + tiny.END)[0].infill(PREFIX, SUFFIX).text == "x"
    cards = [card_of(str(file), "cpu", None, None, None) for file in (path, chat_file)]
    assert ["insert" in card.capabilities() for card in cards] == [True, False]
