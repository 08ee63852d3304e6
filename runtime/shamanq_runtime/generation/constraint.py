"""Hold a sequence to a grammar, with llguidance."""

import copy

import numpy as np
from llguidance import LLMatcher, LLTokenizer
from numpy.typing import NDArray

from ..options import RequestError
from .endings import LONGEST_ENDING, EndingSearch, Place

_SKIPPED = 8
_RETRY_AFTER = 64  # tokens. A search that finds no ending takes as long as many steps


class Constraint:
    """When few tokens are left, it takes only those after which it knows an ending that fits."""

    def __init__(self, tokenizer: LLTokenizer, grammar: str, after: str | None) -> None:
        """The grammar holds from the marker `after` on."""
        self._tokenizer = tokenizer
        self._matcher = LLMatcher(tokenizer, grammar, log_level=0)
        self._awaited, self._tail = (after or "").encode(), b""
        self._allowed: NDArray[np.uint32] | None = None
        self._search, self._place = EndingSearch(tokenizer), Place()
        self._ending: list[int] = []  # from where the text stands, if one is known
        self.was_cut_short = False
        self._search_from = 2 * LONGEST_ENDING  # tokens left
        self._mask_of(self._matcher)
        if problems := self._matcher.get_error() or "; ".join(self._matcher.get_grammar_warnings()):
            raise RequestError(f"The schema cannot be enforced: {_cause(problems)}. Simplify it.")

    def allowed(self) -> NDArray[np.uint32]:
        """A bit for each token."""
        if self._allowed is None and self._awaited:
            self._allowed = np.full(-(-self._tokenizer.vocab_size // 32), 2**32 - 1, np.uint32)
            for token in self._tokenizer.eos_tokens:
                self._allowed[token // 32] &= 2**32 - 1 - (1 << token % 32)
        elif self._allowed is None:
            self._allowed = self._mask_of(self._matcher)
        return self._allowed

    def after(self, token: int, tokens_left: int) -> "Constraint | None":
        """Return a copy that has accepted the token, or None if it would not be taken."""
        allowed = self.allowed()
        if token // 32 >= len(allowed) or not allowed[token // 32] >> token % 32 & 1:
            return None
        ahead = copy.copy(self)
        ahead._matcher, ahead._ending = self._matcher.deep_copy(), list(self._ending)
        return ahead if ahead.accept(token, tokens_left) == token else None

    def check(self) -> None:
        if self._matcher.is_error():
            cause = _cause(self._matcher.get_error())
            raise RequestError(f"The schema could not be followed: {cause}. Simplify it.")

    def accept(self, token: int, tokens_left: int) -> int:
        """Returns the token to take, which is another if the text must end now."""
        self._allowed = None
        if self._awaited:
            self._tail = self._tail[-len(self._awaited) :] + self._tokenizer.decode_bytes([token])
            if self._awaited in self._tail:
                self._awaited = b""
            return token
        if not self.was_cut_short and tokens_left <= self._search_from:
            if ending := self._ending_after([token], tokens_left):
                self._ending = ending
            else:
                self._ending = self._ending or self._ending_after([], tokens_left)
                self.was_cut_short = bool(self._ending)
                self._search_from = tokens_left - _RETRY_AFTER
        token = self._ending.pop(0) if self._ending else token
        self._matcher.consume_token(token)
        self._place = self._place.after(self._tokenizer.decode_bytes([token]))
        return token

    def _ending_after(self, tokens: list[int], most: int) -> list[int]:
        """Return `tokens` and then others up to an end token, at most `most` in all, or none."""
        if tokens and tokens[0] in self._tokenizer.eos_tokens:
            return tokens
        # Mostly the last ending still serves, whole or without its first steps.
        for skipped in range(min(len(self._ending), _SKIPPED)):
            *rest, end = tokens + self._ending[skipped:]
            if len(rest) < most and self._matcher.validate_tokens([*rest, end]) == len(rest) + 1:
                return [*rest, end]
        matcher = self._matcher.deep_copy()
        matcher.consume_tokens(tokens)
        found = self._search.find(matcher, self._place.after(self._tokenizer.decode_bytes(tokens)))
        return tokens + found if 0 < len(found) <= most - len(tokens) else []

    @staticmethod
    def _mask_of(matcher: LLMatcher) -> NDArray[np.uint32]:
        return np.frombuffer(matcher.compute_bitmask(), np.uint32)


def _cause(error: str) -> str:
    """The lines after the first repeat the grammar."""
    return error.strip().partition("\n")[0][:300].rstrip(".")
