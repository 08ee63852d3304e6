"""Anthropic's /v1/messages."""

import uuid
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, Tag
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ...chat.literals import as_json
from ...options import Options
from ...results import Piece
from ..blocks import Block, Blocks, whole_blocks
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
    by_type,
    without_hosted,
)
from ..content import Content, ContentPart, as_parts, conversation, joined, turn
from ..errors import TOO_LONG, ApiError
from ..reply import Generation, Reply, ask, json_response, server_event
from ..request import GenerationRequest, function_call, function_tool, message
from ..usage import Usage

_ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    500: "api_error",
    503: "overloaded_error",
}
_STOP_REASONS = {"stop": "end_turn", "length": "max_tokens", "tool_calls": "tool_use"}
_DELTAS = {
    "reasoning": ("thinking_delta", "thinking"),
    "text": ("text_delta", "text"),
    "call": ("input_json_delta", "partial_json"),
}
_SIGNATURE = "unsigned"  # some clients drop a thinking block that has none
_HOSTED = "web_search", "web_fetch", "code_execution", "tool_search", "advisor"
_NO_THREADS = "thread_unsupported_request"


def error_body(error: ApiError) -> Json:
    # Claude Code shortens its history when it reads these words.
    text = f"prompt is too long: {error}" if error.code == TOO_LONG else str(error)
    kind = _ERROR_TYPES.get(error.status, "invalid_request_error")
    # On this code, Anthropic's tool runner sends its whole history, and no thread.
    details = {"details": {"error_code": _NO_THREADS}} if error.code == _NO_THREADS else {}
    return {"type": "error", "error": {"type": kind, "message": text, **details}}


class _Thinking(Part):
    type: Literal["thinking", "redacted_thinking"]
    thinking: str = ""


class _ToolUse(Part):
    type: Literal["tool_use"]
    id: str
    name: str
    input: Json


class _ToolResult(Part):
    type: Literal["tool_result"]
    tool_use_id: str
    content: Content = []
    is_error: bool = False

    def plain(self) -> Json:
        text = ("Error: " if self.is_error else "") + joined(self.content, "\n")
        return message("tool", text, tool_call_id=self.tool_use_id)


_OWN_TYPES = {"redacted_thinking": "thinking"} | {
    kind: kind for kind in ("thinking", "tool_use", "tool_result")
}
_Content = Annotated[
    Annotated[_Thinking, Tag("thinking")]
    | Annotated[_ToolUse, Tag("tool_use")]
    | Annotated[_ToolResult, Tag("tool_result")]
    | Annotated[ContentPart, Tag("other")],
    by_type(_OWN_TYPES),
]


class _Message(Part):
    role: Literal["user", "assistant", "system"]
    content: Annotated[list[_Content], BeforeValidator(as_parts)]

    def plain(self) -> list[Json]:
        """Return the turns of a message. Each tool result in it becomes a turn of its own."""
        blocks = self.content
        results = [block.plain() for block in blocks if isinstance(block, _ToolResult)]
        said = turn(
            self.role,
            [block for block in blocks if isinstance(block, ContentPart)],
            between="\n",
            reasoning_content="".join(b.thinking for b in blocks if isinstance(b, _Thinking)),
            tool_calls=[
                function_call(b.id, b.name, b.input) for b in blocks if isinstance(b, _ToolUse)
            ],
        )
        return results if results and not said["content"] else [*results, said]


class _Tool(Part):
    type: Literal["custom"] = "custom"
    name: str
    description: str = ""
    input_schema: Json


class _ToolChoice(Part):
    type: Literal["auto", "any", "tool", "none"] = "auto"
    name: str = ""
    disable_parallel_tool_use: bool = False

    def plain(self) -> str | Json:
        if self.type == "tool":
            return function_tool(self.name)
        return "required" if self.type == "any" else self.type


class _ThinkingMode(Part):
    type: Literal["enabled", "adaptive", "between_tools", "disabled"] = "disabled"
    budget_tokens: int | None = Field(default=None, ge=0)


class _Format(Part):
    type: Literal["json_schema"]
    content: Json = Field(alias="schema")


class _OutputConfig(Parameters):
    effort: Effort | None = None
    format: _Format | None = None


class _Body(SamplingParameters):
    harmless = {"metadata", "cache_control", "service_tier", "inference_geo", "speed"}
    harmless |= {"context_management", "diagnostics"}
    lacking = {**SamplingParameters.lacking, "mcp_servers": ([],)}

    model: str | None = None
    messages: list[_Message] = Field(min_length=1, max_length=MOST_MESSAGES)
    system: Content = []
    max_tokens: TokenLimit = None
    stop_sequences: Stops | None = None
    tools: Annotated[list[_Tool], Field(max_length=MOST_TOOLS), without_hosted(*_HOSTED)] = []
    tool_choice: _ToolChoice = _ToolChoice()
    thinking: _ThinkingMode = _ThinkingMode()
    output_config: _OutputConfig = _OutputConfig()
    output_format: _Format | None = None
    stream: bool = False
    thread: Json | None = None

    def request(self) -> GenerationRequest:
        if self.thread is not None:
            text = "thread is not supported: nothing is stored. Send the history as messages."
            raise ApiError(400, text, _NO_THREADS, "thread")
        system = message("system", joined(self.system, "\n"))
        turns = conversation([one for sent in self.messages for one in sent.plain()])
        last = turns[-1]
        thinks = self.thinking.type != "disabled"
        wanted = self.output_config.format or self.output_format
        options = self.sampling() | Options(
            max_tokens=self.max_tokens,
            stop=self.stop_sequences,
            json_schema=wanted.content if wanted else None,
            thinking=thinks,
            reasoning_effort=self.output_config.effort if thinks else None,
            reasoning_budget=self.thinking.budget_tokens if thinks else None,
            tools=[function_tool(t.name, t.description, t.input_schema) for t in self.tools],
            tool_choice=self.tool_choice.plain(),
            parallel_tool_calls=not self.tool_choice.disable_parallel_tool_use,
            continue_final_message=last["role"] == "assistant" and "tool_calls" not in last,
        )
        messages = [system, *turns] if system["content"] else turns
        return GenerationRequest(model=self.model, prompts=[messages], options=options)


class _MessagesReply(Reply):
    def __init__(self, usage: Usage) -> None:
        super().__init__(usage)
        self._blocks = Blocks()

    def whole(self, choices: Sequence[Sequence[Piece]]) -> Json:
        (pieces,) = choices
        content = [*map(_content_of, whole_blocks(pieces))]
        return self._message() | {"content": content, **_ending(pieces[-1])}

    def opening(self) -> Iterator[str]:
        yield _event("message_start", message=self._message())

    def step(self, choice: int, piece: Piece) -> Iterator[str]:
        for change, block in self._blocks.push(piece):
            position = {"index": block.index}
            if change == "opened":
                empty: Json = _content_of(block) | ({"input": {}} if block.call else {})
                yield _event("content_block_start", **position, content_block=empty)
            elif change == "extended":
                kind, key = _DELTAS[block.kind]
                news = as_json(block.call.arguments) if block.call else block.parts[-1]
                yield _event("content_block_delta", **position, delta={"type": kind, key: news})
            else:
                if block.kind == "reasoning":
                    signed = {"type": "signature_delta", "signature": _SIGNATURE}
                    yield _event("content_block_delta", **position, delta=signed)
                yield _event("content_block_stop", **position)
        if piece.finish_reason:
            yield _event("message_delta", delta=_ending(piece), usage=self._counts())

    def keep_alive(self) -> str:
        return _event("ping")

    def closing(self) -> Iterator[str]:
        yield _event("message_stop")

    def failure(self, error: ApiError) -> Iterator[str]:
        yield server_event(error_body(error), named=True)

    def _message(self) -> Json:
        return {
            "id": f"msg_{uuid.uuid4().hex}",
            "type": "message",
            "role": "assistant",
            "model": self._usage.model,
            "content": [],
            "stop_reason": None,
            "stop_sequence": None,
            "usage": self._counts(),
        }

    def _counts(self) -> Json:
        """In this API, `input_tokens` leaves out the cached tokens."""
        usage = self._usage
        return {
            "input_tokens": usage.prompt_tokens - usage.cached_tokens,
            "cache_read_input_tokens": usage.cached_tokens,
            "cache_creation_input_tokens": 0,
            "output_tokens": usage.output_tokens,
        }


def _event(kind: str, **fields: object) -> str:
    return server_event({"type": kind, **fields}, named=True)


def _content_of(block: Block) -> Json:
    if call := block.call:
        return {"type": "tool_use", "id": call.id, "name": call.name, "input": call.arguments}
    if block.kind == "reasoning":
        signature = _SIGNATURE if block.parts else ""
        return {"type": "thinking", "thinking": block.text, "signature": signature}
    return {"type": "text", "text": block.text}


def _ending(last: Piece) -> Json:
    if last.stop_text and last.finish_reason == "stop":
        return {"stop_reason": "stop_sequence", "stop_sequence": last.stop_text}
    return {"stop_reason": _STOP_REASONS[last.finish_reason or "stop"], "stop_sequence": None}


async def _create(http: Request) -> Generation:
    body = await _Body.read(http)
    return Generation(body.request(), _MessagesReply, body.stream)


async def _count_tokens(http: Request) -> Response:
    request = (await _Body.read(http)).request()
    prompt = await ask(http, request.model, lambda g: g.prompt(request.prompts[0], request.options))
    return json_response({"input_tokens": len(prompt.ids)})


ROUTES = [
    Route("/v1/messages", _create, methods=["POST"]),
    Route("/v1/messages/count_tokens", _count_tokens, methods=["POST"]),
]
