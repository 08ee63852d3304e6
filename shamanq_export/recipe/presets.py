"""Named recipes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .settings import Recipe, RecipeError

_PAPER = Recipe(
    default_text="wikitext",
    join_rows=True,
    curvature_passes=3,
    curvature_samples=0,
    output_shrinkage=0.2,
    eigenvalues=0,
    fresh_samples=0,
    center_inputs=False,
    refreshes=3,
    ranks="measured",
    stages=1,
    depth_prior=0.6,
    admm_iterations=400,
    balance="frobenius",
    rates="absolute",
    schedule="per_layer",
    retune_layers=False,
    momentum=0.9,
    block_loss="squared",
    block_samples=0,
    fp_epochs=8,
    fp_rate=1e-4,
    block_epochs=8,
    block_sign_rate=1e-5,
    block_scale_rate=1e-5,
    varied_windows=0,
    own_samples=0.0,
    distill_epochs=8,
    distill_sign_rate=0.0,
    distill_scale_rate=1e-6,
    distill_vocabulary=0,
    tune_vectors=False,
)

PRESETS = {
    "default": Recipe(),
    "quick": Recipe(
        samples=30,
        usual_seq_len=512,
        default_text="self",
        self_length=128,
        held_out_samples=4,
        curvature_passes=1,
        curvature_samples=4,
        output_shrinkage=0.8,
        fresh_samples=8,
        eigenvalues=128,
        admm_iterations=16,
        varied_windows=0,
        own_samples=0.0,
        distill_sign_rate=1e-2,
        evaluations=3,
    ),
    "laptop": Recipe(
        samples=24,
        usual_seq_len=512,
        default_text="self",
        self_length=128,
        held_out_samples=3,
        curvature_passes=1,
        curvature_samples=12,
        input_shrinkage=0.05,
        output_shrinkage=0.4,
        tempering=0.6,
        admm_iterations=16,
        block_epochs=1,
        tokens=16_000,
        evaluations=3,
    ),
    "paper": _PAPER,
    "nanoquant": replace(
        _PAPER,
        curvature="diagonal",
        curvature_passes=1,
        fresh_input=False,
        refreshes=0,
        ranks="uniform",
    ),
}


def recipe_for(preset: str, settings: Mapping[str, Any]) -> Recipe:
    if preset not in PRESETS:
        raise RecipeError(f"There is no preset {preset!r}. There are: {', '.join(PRESETS)}.")
    given = {name: value for name, value in settings.items() if value is not None}
    if given.get("size") and "bits" in given:
        raise RecipeError("Give a size or bits, and not both: the size sets the bits.")
    return PRESETS[preset].updated(given)
