"""Named recipes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .settings import Recipe, RecipeError, setting_name

_PAPER = Recipe(
    default_text="wikitext",
    join_rows=True,
    curvature_passes=3,
    curvature_samples=0,
    output_shrinkage=0.2,
    eigenvalues=0,
    fresh_samples=0,
    center_inputs=False,
    corrected_target=False,
    refreshes=3,
    ranks="measured",
    form="factors",
    depth_prior=0.6,
    admm_iterations=400,
    admm_schedule="plain",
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

# Filtered signs take no tuning of blocks, and have no signs to train.
_FILTERED: dict[str, Any] = {"block_epochs": 0, "distill_sign_rate": 0.0, "own_samples": 0.0}
_FILTERED |= {"curvature_samples": 0, "varied_windows": 0, "distill_epochs": 0, "evaluations": 2}

_LEAST_TOKENS, _TOKENS_FOR_EACH_INPUT = 1 << 14, 2


@dataclass(frozen=True, slots=True)
class Request:
    """A preset and the settings that the user gave, which always hold."""

    preset: str
    settings: Mapping[str, Any]

    def __post_init__(self) -> None:
        if self.preset not in PRESETS:
            raise RecipeError(
                f"There is no preset {self.preset!r}. There are: {', '.join(PRESETS)}."
            )
        given = {
            setting_name(key): value for key, value in self.settings.items() if value is not None
        }
        object.__setattr__(self, "settings", given)
        if self.recipe.size and "bits" in given:
            raise RecipeError("Give a size or bits, and not both: the size sets the bits.")

    @property
    def recipe(self) -> Recipe:
        return PRESETS[self.preset].updated(self.settings)

    @property
    def leaves_the_training_open(self) -> bool:
        """Whether the length of the training may follow from the machine."""
        lengths = {"tokens", "varied_windows", "distill_epochs"}
        return self.preset == "default" and not lengths & self.settings.keys()

    def defaults_for_factors(self) -> dict[str, Any]:
        """Return what the preset changes where some layers are factors."""
        changes: dict[str, Any] = {"ranks": "kl"} if self.preset == "default" else {}
        if changes and self.recipe.tokens:
            changes["distill_epochs"] = 1  # augmented text teaches more than the same text again
        return {name: value for name, value in changes.items() if name not in self.settings}

    def defaults_for_filtered_signs(self, inputs: int) -> dict[str, Any]:
        """Return what the preset changes where every layer is filtered signs.

        `inputs` is the widest layer's; for experts, times the tokens from which each gets one.
        """
        changes = dict(_FILTERED) if PRESETS[self.preset].form == "auto" else {}
        if self.preset == "default":
            length = self.recipe.seq_len or 512
            samples = -(-max(_LEAST_TOKENS, _TOKENS_FOR_EACH_INPUT * inputs) // length)
            changes |= {"usual_seq_len": 512, "samples": samples, "self_length": 128}
            changes |= {"held_out_samples": 4}
        return {name: value for name, value in changes.items() if name not in self.settings}
