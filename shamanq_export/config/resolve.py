"""Turn a request into the recipe that a run follows. No other module changes a run's settings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from shamanq_formats.sizes import ceil_div

from ..allocate.greedy import MOST_BITS_FOR_FACTORS
from ..allocate.layers import can_filter_every_layer, planned_layers
from ..data.corpus import sequence_length
from ..data.default_sources import synthetic_share_of
from ..model.origin import Config
from ..model.structure import Structure
from ..model.teacher import Teacher
from ..plan.dimensions import dimensions_of
from ..plan.file_size import bits_within_size, size_by_bits
from ..run import legacy
from ..run.context import Context
from . import affordable
from .presets import PRESETS
from .request import Request
from .settings import (
    SETTING_NAMES,
    BudgetSettings,
    Recipe,
    RecipeError,
    SolverSettings,
    StatisticsSettings,
    TuningSettings,
    names_in,
)

# Filtered signs gain nothing from tuning their blocks, and have no latents to train.
_FILTERED_DEFAULTS: dict[str, Any] = {
    "block_epochs": 0,
    "distill_sign_rate": 0.0,
    "own_samples": 0.0,
    "curvature_samples": 0,
    "varied_windows": 0,
    "distill_epochs": 0,
    "evaluations": 2,
}
_FILTERED_SEQ_LEN = 512
_LEAST_CALIBRATION_TOKENS = 1 << 14
_TOKENS_FOR_EACH_INPUT = 2
_TRAINING_LENGTHS = {"tokens", "varied_windows", "distill_epochs"}


@dataclass(frozen=True, slots=True, kw_only=True)
class Resolution:
    recipe: Recipe
    kept: dict[str, list[Any]]  # as in Record
    synthetic_share: float  # of the calibration text, that the teacher is expected to write
    shortened_training: affordable.ShortenedTraining | None


def resolve(
    request: Request, teacher: Teacher, assets: Mapping[str, str] | None, context: Context
) -> Resolution:
    """Settle every setting that the request leaves open, from the model and the machine.

    `assets` are the tokenizer's files, which count towards a size. None estimates their bytes.
    """
    structure = teacher.structure
    recipe = request.recipe
    stored = context.stored_record()
    chosen = {"form", "ranks"}  # the settings that follow from the model and the budget

    # 1. A size sets the bits, and the bits set the form of the layers.
    if recipe.budget.size:
        size_at = size_by_bits(recipe.budget.table_bits, teacher, assets)
        recipe = with_size(recipe, recipe.budget.size, structure, size_at)
        chosen |= {"bits", "table_bits"}
    recipe = with_form(recipe, structure)

    # 2. The form sets the amounts of text, tuning and training.
    if recipe.budget.form == "filtered":
        defaults = request.without_given(_defaults_for_filtered_signs(request, structure))
        chosen.add("seq_len")
    else:
        defaults = request.without_given(_defaults_for_factors(request))
    chosen |= defaults.keys()
    recipe = _with_sequence_length(recipe.with_values(**defaults), teacher.config)
    if not context.options.sources:
        recipe = _with_budget_for_endless_text(recipe)

    # 3. A run that goes on keeps what was chosen when it began.
    kept = legacy.settings_to_keep(stored, recipe, chosen - set(request.settings)) if stored else {}
    recipe = recipe.with_values(**{name: then for name, (_, then) in kept.items()})

    # 4. The default recipe does without what this machine cannot afford.
    model = dimensions_of(teacher.config, structure, planned_layers(structure, recipe))
    if context.options.sources or affordable.can_write_text(model, recipe, context):
        synthetic_share = synthetic_share_of(context.options.sources, recipe)
    else:
        synthetic_share = 0.0
    is_open = request.preset == "default" and not _TRAINING_LENGTHS & request.settings.keys()
    shortened = None
    if is_open and not (stored and stored.training):
        shortened = affordable.shorter_training(model, recipe, synthetic_share, context)
    if shortened:
        usual = recipe.flat()
        kept |= {name: [usual[name], value] for name, value in shortened.settings.items()}
        recipe = recipe.with_values(**shortened.settings)
    return Resolution(
        recipe=recipe, kept=kept, synthetic_share=synthetic_share, shortened_training=shortened
    )


def resolve_tuning(
    stored: Mapping[str, Any], settings: Mapping[str, Any], config: Config
) -> Recipe:
    """Return the recipe of `tune`: the one that a file stored, with the user's `settings`."""
    present = legacy.with_form(stored)
    before = Recipe.from_flat({name: present[name] for name in SETTING_NAMES if name in present})
    recipe = before.with_user_settings(settings)
    old_values = before.flat()
    new_values = recipe.flat()
    for name in names_in(BudgetSettings, StatisticsSettings, SolverSettings, TuningSettings):
        if new_values[name] != old_values[name]:
            raise RecipeError(f"{name} shapes the fit, which `tune` keeps. Use `quantize` for it.")
    recipe = _with_sequence_length(recipe, config)
    if not recipe.training_sequences:
        raise RecipeError("This recipe trains nothing. Give --tokens, and rates above 0.")
    return recipe


def with_size(
    recipe: Recipe, size: int, structure: Structure, size_at: Callable[[float], float]
) -> Recipe:
    """Set the size, and the most bits that keep the file within it."""
    return recipe.with_values(size=size, bits=bits_within_size(size, structure, size_at))


def with_form(recipe: Recipe, structure: Structure) -> Recipe:
    """Settle `form` and `ranks` where they are `auto`, once the bits are known."""
    budget = recipe.budget
    form = budget.form
    if form == "auto" and can_filter_every_layer(structure, recipe):
        form = "filtered"
    ranks = budget.ranks
    if ranks == "auto":
        may_filter = form == "filtered" or (form == "auto" and budget.bits > MOST_BITS_FOR_FACTORS)
        ranks = "kl" if budget.size or may_filter else "table"
    return recipe.with_values(form=form, ranks=ranks)


def _defaults_for_factors(request: Request) -> dict[str, Any]:
    if request.preset != "default":
        return {}
    if request.recipe.training.tokens is None:
        return {"ranks": "kl"}
    # Augmented text teaches more than a second epoch on the same text.
    return {"ranks": "kl", "distill_epochs": 1}


def _defaults_for_filtered_signs(request: Request, structure: Structure) -> dict[str, Any]:
    if "form" in PRESETS[request.preset]:  # the paper's presets stay as they are
        return {}
    if request.preset != "default":
        return _FILTERED_DEFAULTS
    # An expert sees only its share of the tokens, so a mixture needs that many times more.
    most_inputs = max(
        layer.shape.columns * layer.shape.copies // layer.active_experts
        for layer in structure.layers.values()
    )
    tokens = max(_LEAST_CALIBRATION_TOKENS, _TOKENS_FOR_EACH_INPUT * most_inputs)
    return _FILTERED_DEFAULTS | {
        "usual_seq_len": _FILTERED_SEQ_LEN,
        "samples": ceil_div(tokens, request.recipe.text.seq_len or _FILTERED_SEQ_LEN),
        "self_length": 128,
        "held_out_samples": 4,
    }


def _with_sequence_length(recipe: Recipe, config: Config) -> Recipe:
    length = sequence_length(recipe.text.seq_len, config, recipe.sources.usual_seq_len)
    return recipe.with_values(seq_len=length)


def _with_budget_for_endless_text(recipe: Recipe) -> Recipe:
    """The default mix never runs out, so the training takes new text in place of augmented text."""
    is_endless = recipe.sources.default_text == "mix" and recipe.text.self_text == "prompted"
    if is_endless and recipe.training.varied_windows and recipe.training.tokens is None:
        return recipe.with_values(tokens=recipe.training_sequences * recipe.text.seq_len)
    return recipe
