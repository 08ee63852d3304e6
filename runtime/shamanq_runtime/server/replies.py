"""The shapes of OpenAI's replies, whole and streamed."""

import json
import time
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

from ..model import Prompt
from ..results import Logprob, Piece, ToolCall
from ..vocabulary import Vocabulary
from .requests import ChatBody, CompletionBody

Json = dict[str, Any]


class Reply:
    """Takes the pieces of every choice. A chunk holds one piece, and a whole reply all of them."""

    id_prefix = kind = chunk_kind = ""

    def __init__(self, model_name: str, n: int, vocabulary: Vocabulary) -> None:
        self._common = {
            "id": f"{self.id_prefix}-{uuid.uuid4().hex}",
            "created": int(time.time()),
            "model": model_name,
        }
        self._n, self._vocabulary = n, vocabulary
        self._prompt_tokens: dict[int, int] = {}  # by prompt
        self._tokens: Counter[int] = Counter()  # by choice

    def whole(self, choices: Sequence[Sequence[Piece]]) -> Json:
        contents = [self._choice(i, pieces, is_chunk=False) for i, pieces in enumerate(choices)]
        return {**self._common, "object": self.kind, "choices": contents, "usage": self._usage()}

    def chunk(self, index: int, piece: Piece) -> Json | None:
        is_first = index not in self._tokens
        choice = self._choice(index, [piece], is_chunk=True)
        news = piece.text, piece.reasoning_content, piece.tool_calls, piece.logprob
        if not (is_first or piece.finish_reason or any(news)):
            return None
        return {**self._common, "object": self.chunk_kind, "choices": [choice]}

    def usage_chunk(self) -> Json:
        return {**self._common, "object": self.chunk_kind, "choices": [], "usage": self._usage()}

    def _choice(self, index: int, pieces: Sequence[Piece], *, is_chunk: bool) -> Json:
        is_first = index not in self._tokens
        self._prompt_tokens[index // self._n] = pieces[0].prompt_tokens
        self._tokens[index] += len(pieces)
        content = self._content(index, pieces, is_first=is_first, is_chunk=is_chunk)
        return {"index": index, "finish_reason": pieces[-1].finish_reason, **content}

    def _content(
        self, index: int, pieces: Sequence[Piece], *, is_first: bool, is_chunk: bool
    ) -> Json:
        raise NotImplementedError

    def _usage(self) -> Json:
        prompt, completion = sum(self._prompt_tokens.values()), self._tokens.total()
        return {
            "prompt_tokens": prompt,
            "completion_tokens": completion,
            "total_tokens": prompt + completion,
        }

    def _spelled(self, token: int) -> str:
        data = self._vocabulary.bytes_of(token)
        try:
            return data.decode()
        except UnicodeDecodeError:
            return "bytes:" + "".join(f"\\x{byte:02x}" for byte in data)


class ChatReply(Reply):
    id_prefix, kind, chunk_kind = "chatcmpl", "chat.completion", "chat.completion.chunk"

    def __init__(self, model_name: str, body: ChatBody, vocabulary: Vocabulary) -> None:
        super().__init__(model_name, body.n, vocabulary)
        self._calls: Counter[int] = Counter()  # by choice

    def _content(
        self, index: int, pieces: Sequence[Piece], *, is_first: bool, is_chunk: bool
    ) -> Json:
        message: Json = {"role": "assistant"} if is_first else {}
        message["content"] = "".join(piece.text for piece in pieces)
        if reasoning := "".join(piece.reasoning_content for piece in pieces):
            message["reasoning_content"] = reasoning
        if calls := [_call(call) for piece in pieces for call in piece.tool_calls]:
            numbered = [{"index": i, **call} for i, call in enumerate(calls, self._calls[index])]
            self._calls[index] += len(calls)
            message |= {
                "content": message["content"] or None,
                "tool_calls": numbered if is_chunk else calls,
            }
        scored = [self._scored(piece.logprob) for piece in pieces if piece.logprob]
        return {
            "delta" if is_chunk else "message": message,
            "logprobs": {"content": scored} if scored else None,
        }

    def _scored(self, chosen: Logprob) -> Json:
        def entry(token: int, logprob: float) -> Json:
            data = list(self._vocabulary.bytes_of(token))
            return {"token": self._spelled(token), "logprob": logprob, "bytes": data}

        top = [entry(*other) for other in chosen.top.items()]
        return entry(chosen.token_id, chosen.logprob) | {"top_logprobs": top}


def _call(call: ToolCall) -> Json:
    function = {"name": call.name, "arguments": json.dumps(call.arguments, ensure_ascii=False)}
    return {"id": call.id, "type": "function", "function": function}


class TextReply(Reply):
    id_prefix, kind, chunk_kind = "cmpl", "text_completion", "text_completion"

    def __init__(self, model_name: str, body: CompletionBody, vocabulary: Vocabulary) -> None:
        super().__init__(model_name, body.n, vocabulary)
        self._body = body
        self._offsets: Counter[int] = Counter()  # characters so far, by choice

    def _content(
        self, index: int, pieces: Sequence[Piece], *, is_first: bool, is_chunk: bool
    ) -> Json:
        prompt, echoes = self._body.prompt[index // self._n], self._body.echo and is_first
        content: Json = {"text": self._as_text(prompt) if echoes else "", "logprobs": None}
        scored = [*pieces[0].prompt_logprobs]
        if self._body.max_tokens == 0:  # the token that was sampled was not asked for
            self._tokens[index], content["finish_reason"] = 0, "length"
        else:
            content["text"] += "".join(piece.text for piece in pieces)
            scored += [piece.logprob for piece in pieces if piece.logprob]
        if self._body.logprobs is not None:
            # Nothing comes before the prompt's first token, so it has no figure.
            first = (
                (self._vocabulary.ids_of(prompt)[:1] or [self._vocabulary.start_id])
                if echoes
                else []
            )
            tokens = [*first, *(one.token_id for one in scored)]
            content["logprobs"] = {
                "tokens": [*map(self._spelled, tokens)],
                "token_logprobs": [None] * len(first) + [one.logprob for one in scored],
                "top_logprobs": [None] * len(first) + [self._top(one) for one in scored],
                "text_offset": [self._advance(index, token) for token in tokens],
            }
        return content

    def _as_text(self, prompt: Prompt) -> str:
        return (
            prompt
            if isinstance(prompt, str)
            else self._vocabulary.decoder((), verbatim=True)(prompt)
        )

    def _top(self, chosen: Logprob) -> dict[str, float]:
        top = chosen.top | {chosen.token_id: chosen.logprob}
        return {self._spelled(token): logprob for token, logprob in top.items()}

    def _advance(self, index: int, token: int) -> int:
        offset = self._offsets[index]
        self._offsets[index] += sum(
            byte & 0xC0 != 0x80 for byte in self._vocabulary.bytes_of(token)
        )
        return offset
