"""OpenAI's /v1/responses. Nothing is stored."""

import itertools
import time
import uuid
from collections.abc import Iterator, Sequence
from functools import partial

from starlette.requests import Request
from starlette.routing import Route

from ...results import Piece, ToolCall
from ..blocks import Block, Blocks, whole_blocks
from ..bodies import Json
from ..errors import ApiError
from ..reply import Generation, Reply, server_event
from ..usage import Usage
from .openai import error_body
from .responses_body import ResponsesBody

_ECHOED = {"instructions", "max_output_tokens", "metadata", "parallel_tool_calls", "reasoning"}
_ECHOED |= {"temperature", "text", "tool_choice", "tools", "top_p"}
_ID_PREFIXES = {"reasoning": "rs", "text": "msg", "call": "fc"}
_STREAMED = {"reasoning": "reasoning_text", "text": "output_text"}
# By a tool's type: that of its call, and the call's field for what the model wrote.
_CALLS = {"function": ("function_call", "arguments"), "custom": ("custom_tool_call", "input")}


class _ResponsesReply(Reply):
    def __init__(self, body: ResponsesBody, usage: Usage) -> None:
        super().__init__(usage)
        self._key = uuid.uuid4().hex
        self._callables = body.callables()
        self._common = body.model_dump(include=_ECHOED, by_alias=True, exclude_none=True) | {
            "id": f"resp_{self._key}",
            "object": "response",
            "created_at": int(time.time()),
            "model": usage.model,
            "store": False,
            "error": None,
            "incomplete_details": None,
        }
        self._blocks = Blocks()
        self._numbers = itertools.count()
        self._scores_sent = 0
        self._is_cut = False

    def whole(self, choices: Sequence[Sequence[Piece]]) -> Json:
        self._is_cut = choices[0][-1].finish_reason == "length"
        self._blocks.all = whole_blocks(choices[0])
        return self._finished()

    def opening(self) -> Iterator[str]:
        for name in ("response.created", "response.in_progress"):
            yield self._event(name, response=self._response("in_progress"))

    def step(self, choice: int, piece: Piece) -> Iterator[str]:
        self._is_cut = piece.finish_reason == "length"
        tell = {"opened": self._opened, "extended": self._extended, "closed": self._closed}
        for change, block in self._blocks.push(piece):
            if block.call is None:
                yield from tell[change](block)
            elif change == "opened":
                yield from self._whole_call(block, block.call)

    def keep_alive(self) -> str:
        return self._event("response.in_progress", response=self._response("in_progress"))

    def closing(self) -> Iterator[str]:
        response = self._finished()
        yield self._event(f"response.{response['status']}", response=response)

    def failure(self, error: ApiError) -> Iterator[str]:
        """Send two events: the openai package raises on the first, and others await the second."""
        told = {"code": "server_error", "message": str(error)}
        yield self._event("error", **told, param=error.param, **error_body(error))
        yield self._event("response.failed", response=self._response("failed") | {"error": told})

    def _whole_call(self, block: Block, call: ToolCall) -> Iterator[str]:
        item = self._item(block, "completed")
        kind, field = _CALLS[self._callables[call.name][1].type]
        empty = item | {"status": "in_progress", field: ""}
        yield self._event("response.output_item.added", output_index=block.index, item=empty)
        yield self._about(block, f"{kind}_{field}.delta", delta=item[field])
        yield self._about(block, f"{kind}_{field}.done", name=item["name"], **{field: item[field]})
        yield self._event("response.output_item.done", output_index=block.index, item=item)

    def _opened(self, block: Block) -> Iterator[str]:
        item: Json = self._item(block, "in_progress") | {"content": []}
        self._scores_sent = 0
        yield self._event("response.output_item.added", output_index=block.index, item=item)
        yield self._about(block, "content_part.added", part=self._part(block))

    def _extended(self, block: Block) -> Iterator[str]:
        scores = self._scores(block, self._scores_sent)
        self._scores_sent = len(block.logprobs)
        yield self._about(block, f"{_STREAMED[block.kind]}.delta", delta=block.parts[-1], **scores)

    def _closed(self, block: Block) -> Iterator[str]:
        item = self._item(block, self._status_of(block))
        done = f"{_STREAMED[block.kind]}.done"
        yield self._about(block, done, text=block.text, **self._scores(block))
        yield self._about(block, "content_part.done", part=self._part(block))
        yield self._event("response.output_item.done", output_index=block.index, item=item)

    def _about(self, block: Block, name: str, /, **fields: object) -> str:
        if block.kind != "call":
            fields["content_index"] = 0
        place = {"item_id": self._id_of(block), "output_index": block.index}
        return self._event(f"response.{name}", **place, **fields)

    def _event(self, kind: str, /, **fields: object) -> str:
        data = {"type": kind, "sequence_number": next(self._numbers), **fields}
        return server_event(data, named=True)

    def _response(self, status: str) -> Json:
        return self._common | {"status": status, "output": [], "usage": None}

    def _finished(self) -> Json:
        usage = self._usage
        return self._response("incomplete" if self._is_cut else "completed") | {
            "incomplete_details": {"reason": "max_output_tokens"} if self._is_cut else None,
            "output": [self._item(block, self._status_of(block)) for block in self._blocks.all],
            "usage": {
                "input_tokens": usage.prompt_tokens,
                "input_tokens_details": {
                    "cached_tokens": usage.cached_tokens,
                    "cache_write_tokens": 0,
                },
                "output_tokens": usage.output_tokens,
                "output_tokens_details": {"reasoning_tokens": usage.reasoning_tokens},
                "total_tokens": usage.prompt_tokens + usage.output_tokens,
            },
        }

    def _status_of(self, block: Block) -> str:
        is_cut = self._is_cut and block is self._blocks.all[-1] and block.call is None
        return "incomplete" if is_cut else "completed"

    def _id_of(self, block: Block) -> str:
        return f"{_ID_PREFIXES[block.kind]}_{self._key}{block.index:02}"

    def _item(self, block: Block, status: str) -> Json:
        item: Json = {"id": self._id_of(block), "status": status}
        if block.kind == "reasoning":
            return item | {"type": "reasoning", "summary": [], "content": [self._part(block)]}
        if block.call is None:
            return item | {"type": "message", "role": "assistant", "content": [self._part(block)]}
        namespace, tool = self._callables[block.call.name]
        kind, field = _CALLS[tool.type]
        item |= {"type": kind, "call_id": block.call.id, "name": tool.name}
        item[field] = tool.written(block.call)
        return item | ({"namespace": namespace} if namespace else {})

    def _part(self, block: Block) -> Json:
        part = {"type": _STREAMED[block.kind], "text": block.text}
        return part | {"annotations": [], **self._scores(block)} if block.kind == "text" else part

    def _scores(self, block: Block, start: int = 0) -> Json:
        if block.kind != "text":
            return {}
        return {"logprobs": [*map(self._speller.scored, block.logprobs[start:])]}


async def _respond(http: Request) -> Generation:
    body = await ResponsesBody.read(http)
    return Generation(body.request(), partial(_ResponsesReply, body), body.stream)


ROUTES = [Route("/v1/responses", _respond, methods=["POST"])]
