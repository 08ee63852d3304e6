"""Hold a sequence to a grammar, with llguidance."""

import math

import numpy as np
from llguidance import LLMatcher, LLTokenizer
from numpy.typing import NDArray

from ..options import RequestError

_LONGEST_ENDING = 512  # tokens
_CHECKS = 8  # an ending is looked for again after an eighth of the tokens to spare


class Constraint:
    """If the tokens would run out first, it ends the text by the shortest way that it finds."""

    def __init__(self, tokenizer: LLTokenizer, grammar: str, after: str | None) -> None:
        """The grammar holds from the marker `after` on."""
        self._tokenizer = tokenizer
        self._matcher = LLMatcher(tokenizer, grammar, log_level=0)
        self._awaited, self._tail = (after or "").encode(), b""
        self._allowed: NDArray[np.uint32] | None = None
        self._next_check = math.inf
        self._ending: list[int] = []
        self.was_cut_short = False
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
        if not self._ending and tokens_left <= self._next_check:
            ending = self._ending_after([token])
            if ending and len(ending) <= tokens_left:
                self._next_check = tokens_left - (tokens_left - len(ending)) // _CHECKS
            elif ending and 0 < len(ending := self._ending_after([])) <= tokens_left:
                self._ending, self.was_cut_short = ending, True
            else:
                self._next_check = tokens_left // 2
        token = self._ending.pop(0) if self._ending else token
        self._matcher.consume_token(token)
        return token

    def _ending_after(self, tokens: list[int]) -> list[int]:
        """`tokens`, and then others up to an end token; empty if none is found."""
        matcher, ending = self._matcher.deep_copy(), list(tokens)
        matcher.consume_tokens(ending)
        while not (ending and ending[-1] in self._tokenizer.eos_tokens):
            if len(ending) > _LONGEST_ENDING or matcher.is_error():
                return []
            step = self._towards_the_end(matcher)
            matcher.consume_tokens(step)
            ending += step
        return ending

    def _towards_the_end(self, matcher: LLMatcher) -> list[int]:
        if matcher.is_accepting():
            return [self._tokenizer.eos_token]
        if forced := matcher.compute_ff_tokens():
            return forced
        marks = {mark: self._tokenizer.greedy_tokenize(mark)[-1:] for mark in '}]",0'}
        fitting = [mark for mark, token in marks.items() if matcher.validate_tokens(token)]
        if fitting:  # only inside a string can both brackets come next
            return marks['"' if fitting[:3] == ["}", "]", '"'] else fitting[0]]
        bits = np.unpackbits(self._mask_of(matcher).view(np.uint8), bitorder="little")
        return [int(bits.argmax())]

    @staticmethod
    def _mask_of(matcher: LLMatcher) -> NDArray[np.uint32]:
        return np.frombuffer(matcher.compute_bitmask(), np.uint32)


def _cause(error: str) -> str:
    """The lines after the first repeat the grammar."""
    return error.strip().partition("\n")[0][:300].rstrip(".")
