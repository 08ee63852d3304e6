"""Ollama's /api/chat and /api/generate."""

import json
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Annotated, Any, Literal, Unpack

from pydantic import BeforeValidator, Field
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ...generator import Request as Asked
from ...infill import Infill
from ...options import Options
from ...results import Piece
from ..bodies import (
    MOST_MESSAGES,
    MOST_TOOLS,
    Effort,
    Json,
    Parameters,
    Part,
    SamplingParameters,
    Stops,
    TokenLimit,
    TopLogprobs,
)
from ..content import ContentPart, conversation, turn
from ..errors import ApiError
from ..reply import Generation, Reply, ask, json_response, worker_of
from ..request import GenerationRequest, function_call, message, reasoning
from ..usage import Usage
from .openai import ANY_OBJECT

_PENALTY_WINDOW = 64  # Ollama's default


def error_body(error: ApiError) -> Json:
    return {"error": str(error)}


class _Options(SamplingParameters):
    harmless = {"num_ctx", "num_keep", "num_batch", "num_gpu", "num_thread", "main_gpu", "numa"}
    harmless |= {"low_vram", "f16_kv", "use_mmap", "use_mlock", "logits_all", "vocab_only"}
    harmless |= {"mirostat_tau", "mirostat_eta", "penalize_newline", "draft_num_predict"}

    num_predict: TokenLimit = None
    stop: Stops | None = None


class _Body(Parameters):
    harmless = {"shift"}  # a reply ends where the context does
    lacking = {"images": ([],), "suffix": ("",), "template": ("",)}

    model: str | None = None
    options: _Options = _Options()
    format: Json | Literal["", "json"] = ""
    think: bool | Effort | None = None
    logprobs: bool = False
    top_logprobs: TopLogprobs = 0
    keep_alive: Any = None
    stream: bool = True
    truncate: bool = False

    def _request(
        self, prompt: Asked, context: Sequence[int] = (), **more: Unpack[Options]
    ) -> GenerationRequest:
        options = self.options.sampling()
        if isinstance(self.think, str):
            options |= reasoning(self.think)
        else:
            options["thinking"] = self.think
        schema = self.format if isinstance(self.format, dict) else None
        if self.format == "json":
            schema = ANY_OBJECT
        options |= Options(
            max_tokens=self.options.num_predict,
            stop=self.options.stop,
            json_schema=schema,
            logprobs=self.top_logprobs if self.logprobs else None,
        )
        if self.options.repeat_penalty and "repeat_last_n" not in self.options.model_fields_set:
            options["repetition_window"] = _PENALTY_WINDOW
        return GenerationRequest(
            model=self.model,
            prompts=[prompt],
            options=options | more,
            context=context,
            truncates=self.truncate and isinstance(self, _ChatBody),
        )


class _Function(Part):
    name: str
    arguments: Json | str = {}


class _Call(Part):
    id: str | None = None
    function: _Function


class _Message(Part):
    role: Annotated[
        Literal["system", "developer", "user", "assistant", "tool"],
        BeforeValidator(lambda role: role.lower() if isinstance(role, str) else role),
    ]
    content: str = ""
    images: list[str] = []
    thinking: str = ""
    tool_calls: list[_Call] = []
    tool_name: str = ""
    tool_call_id: str = ""


class _ChatBody(_Body):
    messages: list[_Message] = Field([], max_length=MOST_MESSAGES)
    tools: list[Json] = Field([], max_length=MOST_TOOLS)

    def request(self) -> GenerationRequest:
        """Some templates need call ids, which clients may omit. Results then go by their order."""
        turns: list[Json] = []
        unanswered: list[str] = []
        for sent in self.messages:
            calls = [
                function_call(
                    c.id or f"c{len(turns):05}{i:03}", c.function.name, c.function.arguments
                )
                for i, c in enumerate(sent.tool_calls)
            ]
            answered = unanswered.pop(0) if sent.role == "tool" and unanswered else ""
            unanswered = [call["id"] for call in calls] or unanswered
            more = {"tool_calls": calls, "tool_call_id": sent.tool_call_id or answered}
            more |= {"reasoning_content": sent.thinking, "name": sent.tool_name}
            parts = [ContentPart(type="text", text=sent.content)]
            parts += [ContentPart(type="image") for _ in sent.images]
            turns.append(turn(sent.role, parts, between="\n", **more))
        tools = [{"type": "function"} | tool for tool in self.tools]
        goes_on = turns[-1]["role"] == "assistant" and "tool_calls" not in turns[-1]
        return self._request(conversation(turns), tools=tools, continue_final_message=goes_on)


class _GenerateBody(_Body):
    prompt: str = ""
    system: str = ""
    suffix: str = ""
    raw: bool = False
    context: list[int] = []

    def request(self) -> GenerationRequest:
        if self.suffix:
            return self._request(Infill(self.prompt, self.suffix))
        if self.raw:
            return self._request(self.prompt, self.context)
        system = [message("system", self.system)] if self.system else []
        return self._request([*system, message("user", self.prompt)], self.context)


def _stamped(model: str, **fields: object) -> Json:
    now = datetime.now(UTC).isoformat().replace("+00:00", "Z")
    return {"model": model, "created_at": now, **fields}


class _OllamaReply(Reply):
    """One JSON object on each line. A call is sent whole, since its arguments are an object."""

    media_type = "application/x-ndjson"

    def __init__(self, body: _Body, usage: Usage) -> None:
        super().__init__(usage)
        self._body = body
        self._ids: list[int] = []
        self._calls = 0
        self._is_cut = False

    def whole(self, choices: Sequence[Sequence[Piece]]) -> Json:
        return self._content(choices[0]) | self._ending()

    def step(self, choice: int, piece: Piece) -> Iterator[str]:
        content = self._content([piece])
        if piece.text or piece.reasoning_content or piece.tool_calls or piece.logprob:
            yield json.dumps(content) + "\n"

    def keep_alive(self) -> str:
        return json.dumps(self._content([])) + "\n"

    def closing(self) -> Iterator[str]:
        yield json.dumps(self._content([]) | self._ending()) + "\n"

    def failure(self, error: ApiError) -> Iterator[str]:
        yield json.dumps(error_body(error)) + "\n"

    def _content(self, pieces: Sequence[Piece]) -> Json:
        self._ids += [piece.token_id for piece in pieces]
        self._is_cut |= any(piece.finish_reason == "length" for piece in pieces)
        text = "".join(piece.text for piece in pieces)
        more: Json = {"thinking": "".join(piece.reasoning_content for piece in pieces)}
        more["tool_calls"] = [
            {"id": c.id, "function": {"index": i, "name": c.name, "arguments": c.arguments}}
            for i, c in enumerate((c for piece in pieces for c in piece.tool_calls), self._calls)
        ]
        self._calls += len(more["tool_calls"])
        content = _stamped(self._usage.model, done=False) | _said(self._body, text, **more)
        scored = [self._speller.scored(piece.logprob) for piece in pieces if piece.logprob]
        return content | ({"logprobs": scored} if scored else {})

    def _ending(self) -> Json:
        usage = self._usage
        seconds = {
            "total_duration": usage.last_token,
            "load_duration": usage.prepared,
            "prompt_eval_duration": usage.first_token - usage.prepared,
            "eval_duration": usage.last_token - usage.first_token,
        }
        has_context = isinstance(self._body, _GenerateBody) and not self._body.raw
        return {
            "done": True,
            "done_reason": "length" if self._is_cut else "stop",
            **{name: max(int(value * 1e9), 1) for name, value in seconds.items()},
            "prompt_eval_count": usage.prompt_tokens,
            "prompt_eval_cached_count": usage.cached_tokens,
            "eval_count": usage.output_tokens,
            **({"context": self.prepared.prompts[0].ids + self._ids} if has_context else {}),
        }


def _said(body: _Body, text: str, **more: object) -> Json:
    if isinstance(body, _ChatBody):
        return {"message": message("assistant", text, **more)}
    return {"response": text} | {key: value for key, value in more.items() if value}


async def _load_or_unload(http: Request, body: _Body) -> Response:
    """In this API, a request with no prompt loads the model, or unloads it."""
    library = worker_of(http).library
    entry = library.choose(body.model)
    unloads = body.keep_alive in (0, "0", "0s", "0m")
    if unloads:
        await library.unload(entry)
    else:
        await ask(http, body.model, lambda _: None)
    done = _stamped(entry.card.name, done=True, done_reason="unload" if unloads else "load")
    return json_response(done | _said(body, ""))


async def _chat(http: Request) -> Generation | Response:
    if not (body := await _ChatBody.read(http)).messages:
        return await _load_or_unload(http, body)
    return Generation(body.request(), partial(_OllamaReply, body), body.stream)


async def _generate(http: Request) -> Generation | Response:
    body = await _GenerateBody.read(http)
    if not (body.prompt or body.suffix):
        return await _load_or_unload(http, body)
    return Generation(body.request(), partial(_OllamaReply, body), body.stream)


ROUTES = [
    Route("/api/chat", _chat, methods=["POST"]),
    Route("/api/generate", _generate, methods=["POST"]),
]
