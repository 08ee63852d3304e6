"""`verify --chat`: teacher and student answer the same prompts, greedily."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.protocol import Engine

from ..data.encoding import decode
from ..data.loops import loops
from ..data.plain_questions import Question
from ..data.records import csv_rows, json_rows
from ..method.head import Head
from ..models.placement import device_of
from ..models.teacher import Model, Tokenizer, end_tokens
from ..progress import Progress
from ..scoring.windows import engine_predictor, score_window, teacher_states
from .records import ChatScores, Exchange

REPLY_TOKENS = 96

_BATCH = 32
_PROMPTS = ("prompt", "question")


def read_questions(path: Path, encoding: str | None) -> list[Question]:
    """A prompt on each line, or JSON or CSV rows of `prompt` and optionally `answers`."""
    text = decode(path.read_bytes(), str(path), encoding)
    if path.suffix.lower() in (".json", ".jsonl", ".ndjson"):
        rows = list(json_rows([text], str(path)))
        # Among objects, a bare string is what is left of a row that has only `answers`.
        bare = all(isinstance(row, str) for _, row in rows)
        questions = [_question({"prompt": row} if bare else row, place) for place, row in rows]
    elif path.suffix.lower() in (".csv", ".tsv"):
        questions = _questions_in_table(text, path)
    else:
        questions = [Question(line.strip()) for line in text.split("\n") if line.strip()]
    if not questions:
        raise ShamanQError(f"{path} holds no prompt. Write one on each line.")
    return questions


def _questions_in_table(text: str, path: Path) -> list[Question]:
    tabs, questions = path.suffix.lower() == ".tsv", []
    for place, row in csv_rows(lambda: iter([text]), str(path), tabs=tabs, columns=_PROMPTS):
        if cells := {key: cell.strip() for key, cell in row.items() if cell and cell.strip()}:
            questions.append(_question(cells, place))
    return questions


def _question(row: Any, place: str) -> Question:
    cells = {str(k).strip().lower(): v for k, v in row.items()} if isinstance(row, dict) else {}
    prompt = cells.get("prompt", cells.get("question"))
    answers = cells.get("answers", cells.get("answer"))
    answers = answers if isinstance(answers, list) else [] if answers is None else [answers]
    are_plain = all(isinstance(answer, str | int | float) for answer in answers)
    if not (isinstance(prompt, str) and prompt.strip() and are_plain):
        raise ShamanQError(
            f"{place} holds {json.dumps(row):.60}. Give each row a `prompt`, and if you like a "
            "list of `answers`, as text."
        )
    return Question(prompt, tuple(map(str, answers)))


@dataclass(frozen=True, slots=True)
class ChatEvaluation:
    """The prompts, and what the teacher replies. Replies hold their end token, if they have one."""

    questions: Sequence[Question]
    prompts: list[list[int]]
    replies: list[list[int]]
    teacher: Model
    tokenizer: Tokenizer

    @classmethod
    def of(
        cls, teacher: Model, tokenizer: Tokenizer, questions: Sequence[Question], progress: Progress
    ) -> "ChatEvaluation":
        prompts = [prompt_ids(tokenizer, question.prompt) for question in questions]
        replies = greedy_replies(teacher, tokenizer, prompts, progress)
        return cls(questions, prompts, replies, teacher, tokenizer)

    def scores(self, engine: Engine, head: Head, progress: Progress) -> ChatScores:
        exchanges, kl = [], []
        for index in progress.track(range(len(self.prompts)), "The student's replies"):
            prompt, taught = self.prompts[index], self.replies[index]
            ids = torch.tensor(prompt + taught)
            scored = score_window(
                engine_predictor(engine), head, ids, teacher_states(self.teacher, ids)
            )
            kl += scored[2, len(prompt) - 1 :].tolist()
            exchanges.append(self._exchange(index, self._reply_of(engine, prompt)))
        known = [exchange for exchange in exchanges if exchange.teacher_right]
        return ChatScores(
            kl=fmean(kl),
            prompts=len(exchanges),
            teacher_answers=len(known),
            answers_kept=sum(bool(exchange.student_right) for exchange in known),
            teacher_loops=sum(exchange.teacher_loops for exchange in exchanges),
            loops=sum(exchange.student_loops for exchange in exchanges),
            replies=exchanges,
        )

    def _reply_of(self, engine: Engine, prompt: list[int]) -> list[int]:
        cursor, ids, done = Cursor(engine), list(prompt), 0
        ends = end_tokens(self.teacher, self.tokenizer)
        while not done or (ids[-1] not in ends and len(ids) < len(prompt) + REPLY_TOKENS):
            logits, done = cursor.forward(ids[done:], done), len(ids)
            ids.append(int(logits[0, : len(self.tokenizer)].argmax()))
        return ids[len(prompt) :]

    def _exchange(self, index: int, learnt: list[int]) -> Exchange:
        question, taught = self.questions[index], self.replies[index]
        texts = [self.tokenizer.decode(ids, skip_special_tokens=True) for ids in (taught, learnt)]
        right = [question.is_answered_by(text) if question.answers else None for text in texts]
        return Exchange(
            prompt=question.prompt,
            teacher=texts[0],
            student=texts[1],
            teacher_right=right[0],
            student_right=right[1],
            teacher_loops=loops(taught),
            student_loops=loops(learnt),
        )


def prompt_ids(tokenizer: Tokenizer, prompt: str) -> list[int]:
    if not tokenizer.chat_template:
        return list(tokenizer.encode(f"Question: {prompt}\nAnswer:"))
    messages = [{"role": "user", "content": prompt}]
    options = {"add_generation_prompt": True, "enable_thinking": False, "return_dict": False}
    return list(tokenizer.apply_chat_template(messages, **options))


def greedy_replies(
    model: Model, tokenizer: Tokenizer, prompts: list[list[int]], progress: Progress
) -> list[list[int]]:
    """Rows go in step, and each is fed its prompt while that lasts, so none needs padding."""
    ends, replies = end_tokens(model, tokenizer), []
    for start in progress.track(range(0, len(prompts), _BATCH), "The teacher's replies"):
        batch = prompts[start : start + _BATCH]
        texts, cache, done = [list(prompt) for prompt in batch], None, 0
        own: list[list[int]] = [[] for _ in batch]

        def is_open(reply: list[int]) -> bool:
            return len(reply) < REPLY_TOKENS and not ends & set(reply[-1:])

        while any(map(is_open, own)):
            length = min(map(len, texts))
            ids: Tensor = torch.tensor([t[done:length] for t in texts], device=device_of(model))
            output = model(input_ids=ids, cache=cache, use_cache=True, logits_to_keep=1)
            cache, done = output.cache, length
            tokens = output.logits[:, -1, : len(tokenizer)].argmax(1).tolist()
            for text, reply, token in zip(texts, own, tokens, strict=True):
                if len(text) == length:
                    text.append(token)
                    reply += [token] * is_open(reply)
        replies += own
    return replies
