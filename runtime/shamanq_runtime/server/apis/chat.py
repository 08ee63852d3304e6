"""OpenAI's /v1/chat/completions."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Literal

from pydantic import Field
from starlette.requests import Request
from starlette.routing import Route

from ...chat.literals import as_json
from ...options import Options
from ...results import Piece
from ..bodies import MOST_MESSAGES, MOST_TOOLS, Effort, Json, Lacking, Part, TokenLimit, TopLogprobs
from ..content import Content, ContentPart, conversation, turn
from ..errors import ApiError
from ..reply import Generation
from ..request import GenerationRequest, function_call, reasoning
from ..usage import Usage
from .choices import ChoicesBody, ChoicesReply


class _Message(Part):
    lacking: ClassVar[Lacking] = {"function_call": ()}

    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Content | None = None
    images: list[Any] = []
    audio: Json = {}
    refusal: str = ""
    name: str | None = None
    reasoning_content: str = ""
    reasoning: str = ""
    tool_calls: list[Json] = []
    tool_call_id: str | None = None

    def plain(self) -> Json:
        if self.content is None and self.role != "assistant":
            raise ApiError(400, f"A {self.role} message needs a content.", param="messages")
        parts = [*(self.content or [ContentPart(type="refusal", refusal=self.refusal)])]
        parts += [ContentPart(type="image") for _ in self.images]
        if self.audio:
            parts.append(ContentPart(type="audio"))
        return turn(
            self.role,
            parts,
            name=self.name,
            reasoning_content=self.reasoning_content or self.reasoning,
            tool_calls=self.tool_calls,
            tool_call_id=self.tool_call_id,
        )


class ChatBody(ChoicesBody):
    messages: list[_Message] = Field(min_length=1, max_length=MOST_MESSAGES)
    max_completion_tokens: TokenLimit = None
    logprobs: bool = False
    top_logprobs: TopLogprobs = 0
    tools: list[Json] = Field([], max_length=MOST_TOOLS)
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    reasoning_effort: Effort | None = None
    chat_template_kwargs: Json = {}
    continue_final_message: bool = False
    add_generation_prompt: bool | None = None
    truncate: bool = False

    def request(self) -> GenerationRequest:
        if self.add_generation_prompt == self.continue_final_message:
            text = "add_generation_prompt must be the opposite of continue_final_message."
            raise ApiError(400, text, "invalid_value", "add_generation_prompt")
        options = self.options() | reasoning(self.reasoning_effort)
        options |= Options(
            max_tokens=self.max_completion_tokens or options["max_tokens"],
            logprobs=self.top_logprobs if self.logprobs or self.top_logprobs else None,
            chat_template_kwargs=self.chat_template_kwargs,
            tools=self.tools,
            tool_choice=self.tool_choice,
            parallel_tool_calls=self.parallel_tool_calls,
            continue_final_message=self.continue_final_message,
        )
        if self.chat_template_kwargs.get("enable_thinking") is not None:
            options["thinking"] = None  # the template's own switch outranks the effort
        return GenerationRequest(
            model=self.model,
            prompts=[conversation([sent.plain() for sent in self.messages])],
            options=options,
            n=self.n,
            truncates=self.truncate,
        )


class _ChatReply(ChoicesReply):
    id_prefix = "chatcmpl"
    kind = "chat.completion"
    chunk_kind = "chat.completion.chunk"
    no_news = {"delta": {}}

    def __init__(self, body: ChatBody, usage: Usage) -> None:
        super().__init__(body, usage)
        self._calls_sent: Counter[int] = Counter()  # by choice

    def _content(
        self, index: int, pieces: Sequence[Piece], *, is_first: bool, is_chunk: bool
    ) -> Json:
        reply: Json = {"role": "assistant"} if is_first else {}
        reply["content"] = "".join(piece.text for piece in pieces)
        if thought := "".join(piece.reasoning_content for piece in pieces):
            reply["reasoning_content"] = thought
        # A call is sent only when it is whole, so that no client can run one that broke off.
        whole = (call for piece in pieces for call in piece.tool_calls)
        calls = [function_call(call.id, call.name, as_json(call.arguments)) for call in whole]
        if is_chunk:
            numbered = enumerate(calls, self._calls_sent[index])
            calls = [{"index": number, **call} for number, call in numbered]
            self._calls_sent[index] += len(calls)
        if calls:
            reply |= {"content": reply["content"] or None, "tool_calls": calls}
        scored = [self._speller.scored(piece.logprob) for piece in pieces if piece.logprob]
        return {
            "delta" if is_chunk else "message": reply,
            "logprobs": {"content": scored} if scored else None,
        }


async def _complete(http: Request) -> Generation:
    body = await ChatBody.read(http)
    return Generation(body.request(), partial(_ChatReply, body), body.stream)


ROUTES = [Route("/v1/chat/completions", _complete, methods=["POST"])]
