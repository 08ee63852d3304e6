"""The shapes of OpenAI's replies, whole and streamed."""

import time
import uuid
from typing import Any

from ..model import Completion, Piece

Json = dict[str, Any]


class Reply:
    def __init__(self, model_name: str, *, is_chat: bool) -> None:
        self._is_chat = is_chat
        prefix = "chatcmpl" if is_chat else "cmpl"
        self._common = {
            "id": f"{prefix}-{uuid.uuid4().hex}",
            "created": int(time.time()),
            "model": model_name,
        }
        self._tokens = 0

    def whole(self, completion: Completion) -> Json:
        text = completion.text
        content = (
            {"message": {"role": "assistant", "content": text}} if self._is_chat else {"text": text}
        )
        return {
            **self._common,
            "object": "chat.completion" if self._is_chat else "text_completion",
            "choices": [_choice(content, completion.finish_reason)],
            "usage": _usage(completion.prompt_tokens, len(completion.token_ids)),
        }

    def chunks(self, piece: Piece, *, with_usage: bool) -> list[Json]:
        self._tokens += 1
        kind = "chat.completion.chunk" if self._is_chat else "text_completion"
        role = {"role": "assistant"} if self._tokens == 1 else {}
        content = (
            {"delta": {**role, "content": piece.text}} if self._is_chat else {"text": piece.text}
        )
        parts: list[Json] = []
        if piece.text or piece.finish_reason or role:
            parts.append({"choices": [_choice(content, piece.finish_reason)]})
        if piece.finish_reason and with_usage:
            parts.append({"choices": [], "usage": _usage(piece.prompt_tokens, self._tokens)})
        return [{**self._common, "object": kind, **part} for part in parts]


def _choice(content: Json, finish_reason: str | None) -> Json:
    return {"index": 0, **content, "logprobs": None, "finish_reason": finish_reason}


def _usage(prompt: int, completion: int) -> Json:
    return {
        "prompt_tokens": prompt,
        "completion_tokens": completion,
        "total_tokens": prompt + completion,
    }
