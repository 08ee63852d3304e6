"""What a default recipe does without, where the machine lacks the memory or the time for it."""

from bisect import bisect
from dataclasses import replace
from functools import partial
from typing import Any

from shamanq_formats.sizes import format_duration

from .. import stages
from ..data.sources import SELF
from ..plan.dimensions import Dimensions
from ..plan.planner import make_plan
from ..recipe.settings import NO_TRAINING, Recipe
from .default_text import SAMPLED_SHARES
from .job import Context

_LONGEST_TRAINING = 12 * 3600.0
_FEWEST_WINDOWS = 64  # that are worth a training
_WRITING_SHARE, _WRITING_SECONDS = 0.5, 600.0  # that it may add: of the rest of the run, and more


def can_write_text(model: Dimensions, recipe: Recipe, context: Context) -> bool:
    """Say whether the teacher's own text should be a part of the default mix."""
    if recipe.default_text != "mix":
        return True
    if (stored := context.options.stored) and stored.sources:
        return SELF in stored.sources
    plan = partial(make_plan, model, recipe, context.machine, fits=True)
    plain, writing = plan(0), plan(SAMPLED_SHARES["mix"])
    seconds, longer = sum(plain.seconds.values()), sum(writing.seconds.values())
    lacks_memory = writing.shortfall(recipe) and not plain.shortfall(recipe)
    lacks_time = longer > (1 + _WRITING_SHARE) * seconds + _WRITING_SECONDS
    if context.group.on_rank_zero(lambda: not (lacks_memory or lacks_time)):
        return True
    cause = "not fit in memory" if lacks_memory else f"add {format_duration(longer - seconds)}"
    context.progress.note(
        f"The teacher's own text would {cause}, so the default mix does without it."
    )
    return False


def training_within_reach(
    model: Dimensions, recipe: Recipe, sampled_share: float, context: Context
) -> dict[str, Any]:
    """Return the settings that shorten the default training, or leave it out."""
    plan, agreed = partial(make_plan, model, machine=context.machine), context.group.on_rank_zero

    def seconds_of(tokens: int) -> float:
        cut = replace(recipe, tokens=tokens)
        return plan(cut, sampled_share=sampled_share, fits=False).seconds[stages.TRAINING]

    lacks_memory = agreed(lambda: plan(recipe, sampled_share=0, fits=False).shortfall(recipe))
    seconds = agreed(lambda: seconds_of(recipe.tokens))
    if not recipe.training_windows or (seconds <= _LONGEST_TRAINING and not lacks_memory):
        return {}
    # Scoring and the teacher's writing do not shrink in proportion.
    budgets = range(recipe.seq_len, recipe.training_windows * recipe.seq_len, recipe.seq_len)
    windows = (
        0 if lacks_memory else agreed(lambda: bisect(budgets, _LONGEST_TRAINING, key=seconds_of))
    )
    tokens = windows * recipe.seq_len if windows >= _FEWEST_WINDOWS else 0
    cause = "does not fit in memory" if lacks_memory else f"would take {format_duration(seconds)}"
    instead = f"it gets {tokens:,} tokens" if tokens else "the run does without it"
    context.progress.warn(
        f"The usual training {cause} here, so {instead}. That costs much quality at so few bits: "
        "give more bits, or --tokens, or use `tune` later on a larger machine."
    )
    return {"tokens": tokens} if tokens else {"tokens": 0, **NO_TRAINING}
