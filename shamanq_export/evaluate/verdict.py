"""What a KL means, in plain words. These are rules of thumb."""

import math

TOO_DAMAGED = 1.5  # nats a token

_VERDICTS = (
    (0.1, "it is hard to tell from its teacher"),
    (0.3, "it is a little worse than its teacher, and keeps most of what that knows"),
    (0.7, "it writes fluently, but has forgotten much of what its teacher knows"),
    (TOO_DAMAGED, "it keeps the language, but few facts, and may repeat itself"),
)


def verdict(kl: float) -> str:
    return next((words for limit, words in _VERDICTS if kl < limit), "it is too damaged to use")


def verdict_with_perplexity(kl: float) -> str:
    words = verdict(kl)
    if not 0.05 < kl < 10:
        return words
    return f"{words}; on such text, expect about {math.exp(kl):.1f} times the teacher's perplexity"
