"""The four APIs behind one call, each through its own client."""

import json
from dataclasses import dataclass, field

import anthropic
import ollama
import openai

from tests.runtime.serving import KEY, client_at


@dataclass
class Answer:
    text: str
    prompt_tokens: int
    cached_tokens: int | None
    turn: list  # to add to the history, as the client gave it
    calls: list = field(default_factory=list)  # of id, name and arguments
    reasoning: str = ""


class Chat:
    errors = openai.APIError

    def __init__(self, port, key=KEY):
        self.client = client_at(f"http://127.0.0.1:{port}/v1", key)

    def ask(self, history, *, stream=False, tools=(), schema=None, tokens=40, model="m", **more):
        request = dict(model=model, messages=history, temperature=0, max_tokens=tokens, **more)
        request["tools"] = [{"type": "function", "function": tool} for tool in tools]
        if schema:
            named = {"name": "s", "schema": schema}
            request["response_format"] = {"type": "json_schema", "json_schema": named}
        if stream:
            options = {"include_usage": True}
            with self.client.chat.completions.stream(**request, stream_options=options) as events:
                events.until_done()
                reply = events.current_completion_snapshot
        else:
            reply = self.client.chat.completions.create(**request)
        said, usage = reply.choices[0].message, reply.usage
        calls = [
            (call.id, call.function.name, json.loads(call.function.arguments))
            for call in said.tool_calls or ()
        ]
        counts = usage.prompt_tokens, usage.prompt_tokens_details.cached_tokens
        thought = getattr(said, "reasoning_content", "")
        return Answer(said.content or "", *counts, [said], calls, thought)

    def result(self, call, text):
        return {"role": "tool", "tool_call_id": call[0], "content": text}


class Responses(Chat):
    def ask(self, history, *, stream=False, tools=(), schema=None, tokens=40, model="m", **more):
        request = dict(model=model, input=history, temperature=0, max_output_tokens=tokens, **more)
        request["tools"] = [{"type": "function", **tool} for tool in tools]
        if schema:
            request["text"] = {"format": {"type": "json_schema", "name": "s", "schema": schema}}
        if stream:
            with self.client.responses.stream(**request) as source:
                events = list(source)
            reply = events[-1].response
            deltas = [event.delta for event in events if event.type == "response.output_text.delta"]
            assert "".join(deltas) == reply.output_text
        else:
            reply = self.client.responses.create(**request)
        calls = [
            (item.call_id, item.name, json.loads(item.arguments))
            for item in reply.output
            if item.type == "function_call"
        ]
        return Answer(
            reply.output_text,
            reply.usage.input_tokens,
            reply.usage.input_tokens_details.cached_tokens,
            reply.output,
            calls,
            "".join(item.content[0].text for item in reply.output if item.type == "reasoning"),
        )

    def result(self, call, text):
        return {"type": "function_call_output", "call_id": call[0], "output": text}


class Messages:
    errors = anthropic.APIStatusError

    def __init__(self, port, key=KEY):
        direct = anthropic.DefaultHttpxClient(trust_env=False)
        self.client = anthropic.Anthropic(
            base_url=f"http://127.0.0.1:{port}", api_key=key, max_retries=0, http_client=direct
        )

    def ask(self, history, *, stream=False, tools=(), schema=None, tokens=40, model="m", **more):
        request = dict(model=model, messages=history, max_tokens=tokens, **more)
        request |= dict(extra_body={"temperature": 0}, thinking={"type": "adaptive"})
        renamed = {"parameters": "input_schema"}
        request["tools"] = [{renamed.get(k, k): v for k, v in tool.items()} for tool in tools]
        if schema:
            request["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
            del request["thinking"]
        if stream:
            with self.client.messages.stream(**request) as events:
                reply = events.get_final_message()
        else:
            reply = self.client.messages.create(**request)
        blocks, cached = reply.content, reply.usage.cache_read_input_tokens
        calls = [(b.id, b.name, b.input) for b in blocks if b.type == "tool_use"]
        assert (reply.stop_reason == "tool_use") == bool(calls)
        return Answer(
            "".join(block.text for block in blocks if block.type == "text"),
            reply.usage.input_tokens + cached,
            cached,
            [{"role": "assistant", "content": blocks}],
            calls,
            "".join(block.thinking for block in blocks if block.type == "thinking"),
        )

    def result(self, call, text):
        block = {"type": "tool_result", "tool_use_id": call[0], "content": text}
        return {"role": "user", "content": [block]}


class Ollama:
    errors = ollama.ResponseError

    def __init__(self, port, key=KEY):
        headers = {"authorization": f"Bearer {key}"}
        self.client = ollama.Client(f"http://127.0.0.1:{port}", headers=headers, trust_env=False)

    def ask(self, history, *, stream=False, tools=(), schema=None, tokens=40, model="m"):
        parts = self.client.chat(
            model,
            history,
            tools=[{"function": tool} for tool in tools],
            format=schema,
            options={"temperature": 0, "num_predict": tokens, "num_ctx": 2048},
            stream=stream,
        )
        parts = list(parts) if stream else [parts]
        assert [part.done for part in parts] == [False] * (len(parts) - 1) + [True]
        text, thought = (
            "".join(part.message.get(key) or "" for part in parts)
            for key in ("content", "thinking")
        )
        calls = [call for part in parts for call in part.message.tool_calls or ()]
        turn = ollama.Message(role="assistant", content=text, thinking=thought, tool_calls=calls)
        called = [(None, call.function.name, call.function.arguments) for call in calls]
        return Answer(text, parts[-1].prompt_eval_count, None, [turn], called, thought)

    def result(self, call, text):
        return {"role": "tool", "tool_name": call[1], "content": text}


APIS = Chat, Responses, Messages, Ollama
