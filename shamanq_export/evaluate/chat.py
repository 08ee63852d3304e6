"""`verify --chat`: the teacher and the student answer the same prompts, greedily."""

from collections.abc import Sequence
from statistics import fmean

import torch

from shamanq_runtime.engines.protocol import Engine

from ..data.prompts import loops
from ..data.questions import Question
from ..model.head import Head
from ..model.origin import Model, Tokenizer
from ..model.tokenizer import end_tokens
from ..progress import Progress
from .greedy import decode_greedily, engine_step, model_step
from .results import ChatScores, Exchange
from .scores import engine_predictor, reference_for, score_sequences

REPLY_TOKENS = 96

_BATCH = 32


class ChatEvaluation:
    def __init__(
        self,
        teacher: Model,
        tokenizer: Tokenizer,
        questions: Sequence[Question],
        progress: Progress,
    ) -> None:
        """Have the teacher answer the questions."""
        self._teacher = teacher
        self._tokenizer = tokenizer
        self._questions = questions
        self._progress = progress
        self._ends = end_tokens(teacher, tokenizer)
        self.prompts = [prompt_ids(tokenizer, question.prompt) for question in questions]
        self._teacher_replies: list[list[int]] = []
        for start in progress.track(range(0, len(questions), _BATCH), "The teacher's replies"):
            step = model_step(teacher, len(tokenizer))
            batch = self.prompts[start : start + _BATCH]
            self._teacher_replies += decode_greedily(step, batch, REPLY_TOKENS, self._ends)

    def scores(self, engine: Engine, head: Head) -> ChatScores:
        """Have the student answer too, and score it on the teacher's replies."""
        exchanges = []
        kls = []
        for index in self._progress.track(range(len(self.prompts)), "The student's replies"):
            prompt = self.prompts[index]
            teacher_reply = self._teacher_replies[index]
            reference = reference_for(self._teacher, torch.tensor(prompt + teacher_reply))
            scores = score_sequences(engine_predictor(engine), head, [reference])
            kls += scores.kl[0, len(prompt) - 1 :].tolist()
            step = engine_step(engine, len(self._tokenizer))
            (student_reply,) = decode_greedily(step, [prompt], REPLY_TOKENS, self._ends)
            exchanges.append(self._exchange(self._questions[index], teacher_reply, student_reply))
        known = [exchange for exchange in exchanges if exchange.teacher_right]
        return ChatScores(
            kl=fmean(kls),
            prompts=len(exchanges),
            teacher_answers=len(known),
            answers_kept=sum(bool(exchange.student_right) for exchange in known),
            teacher_loops=sum(exchange.teacher_loops for exchange in exchanges),
            loops=sum(exchange.student_loops for exchange in exchanges),
            replies=exchanges,
        )

    def _exchange(
        self, question: Question, teacher_reply: list[int], student_reply: list[int]
    ) -> Exchange:
        teacher_text = self._tokenizer.decode(teacher_reply, skip_special_tokens=True)
        student_text = self._tokenizer.decode(student_reply, skip_special_tokens=True)
        return Exchange(
            prompt=question.prompt,
            teacher=teacher_text,
            student=student_text,
            teacher_right=question.is_answered_by(teacher_text) if question.answers else None,
            student_right=question.is_answered_by(student_text) if question.answers else None,
            teacher_loops=loops(teacher_reply),
            student_loops=loops(student_reply),
        )


def prompt_ids(tokenizer: Tokenizer, prompt: str) -> list[int]:
    if not tokenizer.chat_template:
        return list(tokenizer.encode(f"Question: {prompt}\nAnswer:"))
    messages = [{"role": "user", "content": prompt}]
    options = {"add_generation_prompt": True, "enable_thinking": False, "return_dict": False}
    return list(tokenizer.apply_chat_template(messages, **options))
