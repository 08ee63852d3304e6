"""One text that is being generated."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ..engines.protocol import Draft, Scores, Shortlist, Span
from ..results import Logprob
from .logprobs import logprob_of
from .prompt_lookup import PromptLookup
from .reasoning_budget import ReasoningBudget
from .sampling import Sampler
from .task import Task, Token

if TYPE_CHECKING:
    from .constraint import Constraint


@dataclass(eq=False, slots=True, kw_only=True)
class Sequence(Task):
    sampler: Sampler
    tokens_left: int
    end_ids: frozenset[int]
    constraint: "Constraint | None" = None
    reasoning_budget: ReasoningBudget | None = None  # until the reasoning has ended
    lookup: PromptLookup | None = None
    logprobs: int | None = None  # how many of the likeliest tokens to note
    unscored: int = 0  # tokens of the prompt that still need their log-probability
    prompt_logprobs: list[Logprob] = field(default_factory=list)

    @property
    def is_finished(self) -> bool:
        return not self.tokens_left

    @property
    def tokens_taken(self) -> int:
        return len(self.ids) - 1 - self.unscored

    def span(self, tokens: int, most_drafts: int = 0) -> Span:
        part, upcoming = self.next_part(tokens)
        if self.unscored or upcoming:
            return Span(self.cache, part, len(part) if self.unscored else 0, upcoming=upcoming)
        is_steered = self.constraint or self.reasoning_budget
        is_plain = self.logprobs is None and not (is_steered or self.sampler.forgets)
        shortlist = self._shortlist((), self.constraint)
        sampler = self.sampler if is_plain else None  # the engine may then draw the token itself
        drafts = self._drafts(most_drafts) if most_drafts else ()
        return Span(self.cache, part, 1, shortlist, sampler=sampler, drafts=drafts)

    def take(self, span: Span, scores: Scores) -> int:
        """Sample from the span's scores, and return how many of its drafts were right."""
        assert self.cache
        kept = 0
        try:
            if scores.token is not None:
                self._sample(scores)
            first_position = self.cache.length - len(scores.logits) + 1
            for position, logits in enumerate(scores.logits, first_position):
                if position == len(self.ids):
                    self._sample(Scores(logits[None], scores.rows))
                elif position == len(self.prompt_logprobs) + 1:
                    self.prompt_logprobs.append(
                        logprob_of(self.ids[position], logits, self.logprobs or 0)
                    )
                    self.unscored -= 1
            for draft, following in zip(span.drafts, scores.after_drafts, strict=True):
                if self.ids[-1] != draft.token or not self.tokens_left:
                    break
                self._sample(following)
                kept += 1
        except Exception as error:  # it belongs to this sequence's reader, not to this thread
            self.error = error
        return kept

    def _shortlist(
        self, after: Collection[int], constraint: "Constraint | None"
    ) -> Shortlist | None:
        shortlist = self.sampler.shortlist(after) if self.logprobs is None else None
        if shortlist and constraint:
            return replace(shortlist, allowed=constraint.allowed())
        return shortlist

    def _drafts(self, most: int) -> list[Draft]:
        """Draft tokens, each with the shortlist that plain decoding would use after it."""
        tokens = self.lookup.draft(self.ids, min(most, self.tokens_left - 1)) if self.lookup else []
        drafts: list[Draft] = []
        constraint = self.constraint
        for token in tokens:
            if token in self.end_ids:
                break
            left = self.tokens_left - len(drafts)
            if constraint and not (constraint := constraint.after(token, left)):
                break
            drafts.append(Draft(token, self._shortlist(tokens[: len(drafts) + 1], constraint)))
        return drafts

    def _within_budget(self, sampled: int) -> int:
        budget = self.reasoning_budget
        if budget is None:
            return sampled
        token = budget.next_token(sampled)
        if budget.is_over:
            self.reasoning_budget = None
        return token

    def _sample(self, scores: Scores) -> None:
        raw = None if self.logprobs is None else scores.logits[0].copy()
        if self.constraint:
            allowed = self.constraint.allowed()
            self.constraint.check()
            token = self._within_budget(self.sampler(scores, allowed))
            token = self.constraint.accept(token, self.tokens_left)
        else:
            token = self._within_budget(self.sampler(scores))
        logprob = None if raw is None else logprob_of(token, raw, self.logprobs or 0)
        self.ids.append(token)
        self.unread.append(Token(token, logprob))
        self.tokens_left = 0 if token in self.end_ids else self.tokens_left - 1
