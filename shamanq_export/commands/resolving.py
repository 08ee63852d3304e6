"""Turn a request into the recipe of one run, for one model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..data.windows import window_length
from ..fitting.allocation import with_form_chosen
from ..models.structure import Structure
from ..models.teacher import Config
from ..plan.file_size import within_size
from ..recipe.presets import Request
from ..recipe.settings import Recipe
from ..runs.migration import settings_to_keep
from ..runs.record import Record
from .default_text import with_fresh_windows


def resolve_recipe(
    request: Request,
    config: Config,
    structure: Structure,
    assets: Mapping[str, str] | None,
    stored: Record | None,
    *,
    has_text: bool,
) -> tuple[Recipe, dict[str, list[Any]]]:
    """Return the recipe, and the settings that an earlier release's run keeps in it."""
    recipe, chosen = request.recipe, {"form", "ranks"}
    if recipe.size:
        recipe, chosen = (
            within_size(recipe, structure, config, assets),
            chosen | {"bits", "table_bits"},
        )
    recipe = with_form_chosen(recipe, structure)
    if recipe.form == "filtered":
        layers = structure.layers.values()
        inputs = max(layer.shape.columns * layer.shape.copies // layer.chosen for layer in layers)
        defaults = request.defaults_for_filtered_signs(inputs)
        recipe, chosen = replace(recipe, **defaults), chosen | {"seq_len", *defaults}
    recipe = replace(recipe, seq_len=window_length(recipe.seq_len, config, recipe.usual_seq_len))
    if not has_text:
        recipe = with_fresh_windows(recipe)
    kept = settings_to_keep(stored, recipe, chosen - set(request.settings)) if stored else {}
    return replace(recipe, **{name: value for name, (_, value) in kept.items()}), kept
