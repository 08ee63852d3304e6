"""What the default recipe does without, where the machine lacks the memory or the time for it.

Processes see different amounts of free memory, so rank zero decides for all.
"""

from bisect import bisect
from dataclasses import dataclass
from functools import partial
from typing import Any

from shamanq_formats.sizes import format_duration

from .. import step_names
from ..data.default_sources import SYNTHETIC_SHARES
from ..data.sources import SELF
from ..methods import method_for
from ..plan.dimensions import Dimensions
from ..plan.planner import make_plan
from ..run.context import Context
from .settings import NO_TRAINING, Recipe

_LONGEST_TRAINING_SECONDS = 12 * 3600.0
_FEWEST_TRAINING_SEQUENCES = 64  # a shorter training is not worth its set-up
# Synthetic text may make a run longer by this share of its time, and by these seconds on top.
_WRITING_SHARE = 0.5
_WRITING_SECONDS = 600.0


@dataclass(frozen=True, slots=True, kw_only=True)
class ShortenedTraining:
    settings: dict[str, Any]
    cause: str  # a sentence for the user
    usual_tokens: int


def can_write_text(model: Dimensions, recipe: Recipe, context: Context) -> bool:
    """Say whether the default text may include synthetic text, which the teacher writes."""
    if recipe.sources.default_text != "mix":
        return True
    earlier = context.earlier_record()
    if earlier and earlier.sources:  # it may have run on another machine
        return SELF in earlier.sources
    plan = partial(make_plan, model, recipe, context.machine, estimate=method_for(recipe).estimate)
    without = plan(synthetic_share=0)
    with_text = plan(synthetic_share=SYNTHETIC_SHARES["mix"])
    added_seconds = with_text.total_seconds - without.total_seconds
    lacks_memory = without.fits_in_memory and not with_text.fits_in_memory
    lacks_time = added_seconds > _WRITING_SHARE * without.total_seconds + _WRITING_SECONDS
    if context.group.on_rank_zero(lambda: not (lacks_memory or lacks_time)):
        return True
    cause = "not fit in memory" if lacks_memory else f"add {format_duration(added_seconds)}"
    context.progress.note(f"Synthetic text would {cause}, so the default mix does without it.")
    return False


def shorter_training(
    model: Dimensions, recipe: Recipe, synthetic_share: float, context: Context
) -> ShortenedTraining | None:
    """Shorten the default training or leave it out, if the machine cannot afford it."""
    on_rank_zero = context.group.on_rank_zero
    seq_len = recipe.text.seq_len

    def training_seconds(tokens: int | None) -> float:
        trial = recipe.with_values(tokens=tokens)
        plan = make_plan(model, trial, context.machine, synthetic_share=synthetic_share)
        return plan.seconds[step_names.TRAINING]

    def affordable_sequences() -> int:
        # The time is not in proportion to the tokens, since the evaluations do not shrink.
        budgets = range(seq_len, recipe.training_sequences * seq_len, seq_len)
        return bisect(budgets, _LONGEST_TRAINING_SECONDS, key=training_seconds)

    if not recipe.training_sequences:
        return None
    smallest = make_plan(model, recipe, context.machine, synthetic_share=0)
    fits = on_rank_zero(lambda: smallest.fits_in_memory)
    seconds = on_rank_zero(lambda: training_seconds(recipe.training.tokens))
    if fits and seconds <= _LONGEST_TRAINING_SECONDS:
        return None
    sequences = on_rank_zero(affordable_sequences) if fits else 0
    tokens = sequences * seq_len if sequences >= _FEWEST_TRAINING_SEQUENCES else 0
    cause = f"would take {format_duration(seconds)}" if fits else "does not fit in memory"
    instead = f"it gets {tokens:,} tokens" if tokens else "the run does without it"
    return ShortenedTraining(
        settings={"tokens": tokens} if tokens else {"tokens": 0, **NO_TRAINING},
        cause=f"The usual training {cause} here, so {instead}.",
        usual_tokens=recipe.training_sequences * seq_len,
    )
