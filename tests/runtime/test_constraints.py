"""Replies that follow a JSON schema, checked by the jsonschema package."""

import json
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Literal

import jsonschema
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shamanq_formats import ShamanQError
from shamanq_runtime import load
from shamanq_runtime.engines.native.head import HeadOutput
from shamanq_runtime.engines.protocol import Scores
from shamanq_runtime.generation.sampling import Sampler
from tests import tiny
from tests.scripted import scripted
from tools.synthetic_model import byte_tokenizer

HELLO = [{"role": "user", "content": "Hello"}]
PERSON = {
    "type": "object",
    "properties": {
        "name": {"type": "string", "minLength": 2},
        "age": {"type": "integer", "minimum": 18},
        "pet": {"enum": ["cat", "dog", None]},
        "code": {"type": "string", "pattern": "^[A-Z]{2}-[0-9]+$"},
        "friends": {"type": "array", "items": {"$ref": "#/$defs/friend"}, "minItems": 1},
    },
    "required": ["name", "age", "pet", "code", "friends"],
    "$defs": {
        "friend": {"type": "object", "properties": {"n": {"type": "number"}}, "required": ["n"]}
    },
}


@pytest.mark.parametrize(
    "schema", [PERSON, {"type": "object"}, {"type": "array"}], ids=["person", "object", "array"]
)
def test_a_random_model_writes_valid_json_even_when_its_tokens_run_out(chat_file, schema):
    model = load(chat_file)
    for seed in range(12):
        reply = model.chat(
            HELLO, json_schema=schema, seed=seed, max_tokens=100 + 5 * seed, temperature=1.5
        )
        jsonschema.validate(json.loads(reply.text), schema)


@pytest.mark.parametrize("max_tokens", [90, 93, 110])
def test_many_required_strings_are_all_closed_in_time(chat_file, max_tokens):
    keys = "abcdefghij"  # the shortest object has 90 bytes
    properties = {key: {"type": "string"} for key in keys}
    schema = {"type": "object", "properties": properties, "required": [*keys]}
    rambler, _ = scripted(chat_file, "a")
    reply = rambler.generate("x", json_schema=schema, max_tokens=max_tokens, temperature=0)
    jsonschema.validate(json.loads(reply.text), schema)


@pytest.mark.parametrize(
    "schema",
    [
        {"enum": [1234567890123456789]},
        {"const": {"id": [1234567890123456789]}},
        {"type": "integer", "minimum": 1234567890123456789},
    ],
)
def test_a_number_that_would_be_rounded_is_refused(chat_file, schema):
    with pytest.raises(ShamanQError, match="1234567890123456789"):
        load(chat_file).generate("x", json_schema=schema)


@pytest.mark.parametrize("marker", [tiny.END, tiny.TURN])
def test_a_marker_that_a_schema_asks_for_is_written_as_text(chat_file, marker):
    reply = load(chat_file).generate("x", json_schema={"enum": [f"x{marker}y"]}, seed=0)
    assert json.loads(reply.text) == f"x{marker}y" and max(reply.token_ids[:-1]) < tiny.END_ID


def test_an_ending_that_was_forced_is_reported(chat_file):
    rambler, _ = scripted(chat_file, "a")
    cut = rambler.generate("x", json_schema={"type": "string"}, max_tokens=9, temperature=0)
    whole = rambler.generate("x", json_schema={"type": "string", "maxLength": 3}, temperature=0)
    assert (cut.text, cut.finish_reason) == ('"aaaaaaa"', "length")
    assert (whole.text, whole.finish_reason) == ('"aaa"', "stop")


def test_the_shortlist_keeps_to_the_mask(tmp_path, monkeypatch):
    def edit(_manifest, _tensors, assets):
        assets["tokenizer.json"] = byte_tokenizer(20_000).to_str()

    model = load(tiny.packed_file(tmp_path / "m.sqpk", vocab_size=20_003, stages=0, edit=edit))
    options = dict(json_schema=PERSON, seed=0, max_tokens=120, top_k=4)
    take, shortlisted = HeadOutput.take, []

    def noted(*arguments):
        scores = take(*arguments)
        shortlisted.append(scores.rows is not None)
        return scores

    monkeypatch.setattr(HeadOutput, "take", noted)
    found = model.generate("a", **options)
    assert all(shortlisted) and len(shortlisted) >= len(found.token_ids)
    monkeypatch.setattr(Sampler, "shortlist", lambda *_: None)
    assert found.token_ids == model.generate("a", **options).token_ids


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"type": "array", "uniqueItems": True}, "uniqueItems"),
        ({"type": "array", "uniqueItems": True, "x-guidance": {"lenient": True}}, "uniqueItems"),
        ({"type": "string", "format": "no-such"}, "no-such"),
        ({"type": "integer", "minimum": 3, "maximum": 2}, "cannot be enforced"),
        ({"$ref": "#/nowhere"}, "cannot be enforced"),
        ("text", "must be a JSON object"),
    ],
    ids=str,
)
def test_a_schema_that_cannot_be_enforced_is_refused(chat_file, schema, cause):
    with pytest.raises(ShamanQError, match=cause):
        load(chat_file).stream("a", json_schema=schema)


def test_the_schema_holds_from_where_the_reasoning_ends(tmp_path):
    path = tiny.packed_file(tmp_path / "m.sqpk", template=tiny.TEMPLATE)
    model, _ = scripted(path, "hmm {</think>true" + tiny.END)
    reply = model.chat(HELLO, json_schema={"type": "boolean"}, thinking=True, temperature=0)
    assert (reply.reasoning_content, reply.text, reply.finish_reason) == ("hmm {", "true", "stop")


def test_the_flag_takes_a_file(run, chat_file, tmp_path):
    (schema := tmp_path / "schema.json").write_text(json.dumps(PERSON), "utf-16")
    output = run(
        "generate", chat_file, "--prompt", "a", "--json-schema", schema, "--seed", 1
    ).stdout
    jsonschema.validate(json.loads(output), PERSON)
    schema.write_text("{")
    assert "not JSON" in run("chat", chat_file, "--json-schema", schema, status=2).stderr


class Emitted(pydantic.BaseModel):
    path: Path
    raw: bytes
    secret: pydantic.SecretStr
    key: pydantic.UUID4
    counts: dict[Literal["a", "b"], int]
    when: datetime


LEAVES = [
    *({"type": "string", "format": name} for name in ("email", "uri", "date-time", "uuid", "ipv4")),
    *(
        {"type": "string", "pattern": p}
        for p in ("^[a-z]+X$", r"^\d{3}-[A-F]+\.z$", "ab+c", "^[é-ü]{2}$")
    ),
    {"type": "string", "minLength": 12},
    {"type": "number", "exclusiveMinimum": 0, "maximum": 1},
    {"type": "integer", "exclusiveMinimum": 950},
    {"type": "integer", "multipleOf": 7, "minimum": 1},
    {
        "type": "object",
        "propertyNames": {"type": "string"},
        "additionalProperties": {"type": "null"},
    },
    {"enum": ["a}", None, 3]},
]
SCHEMAS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.one_of(
        inner.map(lambda own: {"type": "array", "items": own, "minItems": 1}),
        st.tuples(inner, inner).map(
            lambda two: {
                "type": "object",
                "properties": dict(zip("ab", two, strict=True)),
                "required": ["b"],
            }
        ),
    ),
    max_leaves=3,
)


def babbler(path, seed):
    """A model that likes every byte alike."""
    model, engine = scripted(path, "a", 4096)
    engine.run = lambda spans, run=engine.run: [Scores(0 * s.logits) for s in run(spans)]
    return partial(model.generate, "x", top_k=0, seed=seed)


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(SCHEMAS, st.integers(64, 120))
def test_whatever_the_schema_and_the_limit_the_json_is_closed_and_valid(chat_file, schema, limit):
    reply = babbler(chat_file, limit)(json_schema=schema, max_tokens=limit)
    jsonschema.validate(json.loads(reply.text), schema)


def test_what_pydantic_emits_is_served_and_its_values_come_back_exactly(chat_file):
    schema, key = Emitted.model_json_schema(), "123e4567-e89b-42d3-a456-426614174000"
    Emitted.model_validate_json(babbler(chat_file, 0)(json_schema=schema, max_tokens=220).text)
    value = dict(
        path="/é", raw='"}', secret="", key=key, counts={"b": 1}, when="2020-02-03T04:05:06Z"
    )
    model, _ = scripted(chat_file, (text := json.dumps(value, ensure_ascii=False)) + tiny.END)
    reply = model.generate(
        "x", json_schema=schema, temperature=0, max_tokens=len(text.encode()) + 4
    )
    assert (reply.text, reply.finish_reason) == (text, "stop")


def test_a_pattern_that_looks_ahead_is_refused_with_its_field(chat_file):
    schema = {"properties": {"pin": {"type": "string", "pattern": "^(?!0).*$"}}}
    with pytest.raises(ShamanQError, match="/properties/pin looks ahead"):
        load(chat_file).stream("a", json_schema=schema)
