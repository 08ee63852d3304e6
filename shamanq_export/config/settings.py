"""Every setting of a run, in groups. docs/recipes.md explains each.

Users and stored files know a setting by its name alone, without its group. `Recipe.flat` and
`Recipe.from_flat` convert between the two views.
"""

import difflib
from collections.abc import Callable, Mapping
from typing import Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    ValidationInfo,
    field_serializer,
    field_validator,
)
from pydantic_core import PydanticCustomError

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import MOST_ROW_BITS
from shamanq_formats.sizes import ceil_div, parse_count, parse_size

Form = Literal["auto", "factors", "filtered"]

# What `tokens=0` means when a user asks for it, unless these settings are given too.
NO_TRAINING: dict[str, Any] = {"varied_windows": 0, "distill_epochs": 0}

# The settings of earlier releases that are gone, with what to do instead.
REMOVED = {
    "stages": "above 1.6 bits, layers are now filtered signs. Leave it out, or give form=factors "
    "in place of stages=1",
    "rename_chance": "half of the rare tokens are swapped. Leave it out",
    "distill_optimizer": "the lean one does as well in less memory. Leave it out",
}

_PARSERS: dict[str, Callable[[Any], int]] = {"tokens": parse_count, "size": parse_size}


class RecipeError(ShamanQError):
    """A setting that does not exist, or a value that it cannot take."""


class Settings(BaseModel):
    """One group of settings. A value may be given as text, as on a command line."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _normalize(cls, value: Any, info: ValidationInfo) -> Any:
        is_switch = cls.model_fields[str(info.field_name)].annotation is bool
        if isinstance(value, bool) and not is_switch:  # pydantic would take it for 0 or 1
            raise PydanticCustomError("switch", "Input should be a number or a word")
        return value.strip().lower() if isinstance(value, str) else value


class BudgetSettings(Settings):
    """How many bits the model gets, and how they are divided between its layers."""

    bits: float = Field(default=1.0, ge=0.001, le=8)
    size: NonNegativeInt = 0  # of the packed file, in bytes; it sets `bits`
    table_bits: NonNegativeFloat = 0.0  # of the embedding and head; 0 leaves them open
    ranks: Literal["auto", "uniform", "table", "measured", "kl"] = "auto"
    form: Form = "auto"  # auto goes by each layer's bits
    depth_prior: float = Field(default=-0.6, ge=-10, le=10)
    probe_iterations: int = Field(default=50, ge=2)
    probe_spread: float = Field(default=0.5, ge=0, le=0.9)

    @field_validator("table_bits")
    @classmethod
    def _check_table_bits(cls, bits: float) -> float:
        return check_table_bits(bits) if bits else bits

    @property
    def includes_embeddings(self) -> bool:
        """Whether the run quantizes the embedding and head. If it does not, `pack` does."""
        return bool(self.size or self.table_bits)

    @property
    def needs_layer_sensitivity(self) -> bool:
        """Whether the layers' Hessians are needed, by the allocator or by the trellis encoder."""
        return self.ranks == "kl" or self.form == "filtered"


class TextSettings(Settings):
    """Which sequences are cut from the calibration text."""

    seed: NonNegativeInt = 0
    samples: PositiveInt = 128
    seq_len: NonNegativeInt = 0  # 0 takes usual_seq_len, or the model's context if that is shorter
    self_text: Literal["prompted", "plain"] = "prompted"
    self_length: int = Field(default=512, ge=2)  # of one synthetic text
    held_out_samples: PositiveInt = 8

    @field_validator("seq_len")
    @classmethod
    def _check_seq_len(cls, length: int) -> int:
        if length == 1:
            raise RecipeError("seq_len must be at least 2, or 0 to fit the model.")
        return length


class SourceSettings(Settings):
    """How the text is found and read. A run's identity holds the text itself, and not these."""

    usual_seq_len: int = Field(default=2048, ge=2)
    default_text: Literal["mix", "wikitext", "self"] = "mix"  # when no source is named
    join_rows: bool = False  # of a Hub data set, by blank lines
    source_tokens: NonNegativeInt = 1 << 22  # the least that is read of a long file; 0 reads all


class StatisticsSettings(Settings):
    """How the curvature of each layer is estimated."""

    curvature: Literal["kl", "nkp", "diagonal"] = "kl"
    curvature_passes: PositiveInt = 2
    curvature_samples: NonNegativeInt = 16  # here and below, a count of 0 takes every sample


class SolverSettings(Settings):
    """The metric and the target of a layer's factors, and the ADMM solver that finds them."""

    input_shrinkage: float = Field(default=0.2, ge=0, le=1)
    output_shrinkage: float = Field(default=0.6, ge=0, le=1)
    tempering: float = Field(default=0.5, ge=0, le=1)
    eigenvalues: NonNegativeInt = 256  # 0 keeps them all
    fresh_input: bool = True
    fresh_samples: NonNegativeInt = 32
    center_inputs: bool = True  # where a bias can carry the mean
    corrected_target: bool = True
    refreshes: NonNegativeInt = 0
    admm_iterations: int = Field(default=40, ge=2)
    admm_schedule: Literal["annealed", "plain"] = "annealed"
    balance: Literal["columns", "frobenius"] = "columns"


class TuningSettings(Settings):
    """How each block is tuned towards the teacher's output."""

    rates: Literal["relative", "absolute"] = "relative"
    schedule: Literal["joint", "per_layer"] = "joint"
    retune_layers: bool = True  # under per_layer, tune the earlier layers of the block again
    layer_epochs: Literal["equal", "by_role"] = "equal"
    block_loss: Literal["root", "squared"] = "root"
    block_samples: NonNegativeInt = 64
    fp_epochs: NonNegativeInt = 0
    fp_rate: NonNegativeFloat = 3e-3
    fp_batch: PositiveInt = 4
    block_epochs: NonNegativeInt = 2
    block_sign_rate: NonNegativeFloat = 3e-2
    block_scale_rate: NonNegativeFloat = 1e-2

    @property
    def relative_rates(self) -> bool:
        return self.rates == "relative"


class OptimizerSettings(Settings):
    """What the tuning of blocks and the distillation have in common."""

    momentum: float = Field(default=0.5, ge=0, le=0.999)  # Adam's β₁
    tune_vectors: bool = True  # norms and biases, beside the scales


class TrainingSettings(Settings):
    """How the whole student is distilled. Changing one of these leaves the fit as it is."""

    # None leaves the budget open: the next three settings then say how long the training is.
    tokens: NonNegativeInt | None = None
    distill_samples: NonNegativeInt = 0
    varied_windows: NonNegativeInt = 896  # augmented copies of the samples, trained on first
    distill_epochs: NonNegativeInt = 2
    own_samples: float = Field(default=0.1, ge=0, le=0.5)  # the share that the student writes
    distill_batch: PositiveInt = 1  # sequences in a step, for each process
    distill_sign_rate: NonNegativeFloat = 4e-3  # 0 distils the scales alone
    distill_scale_rate: NonNegativeFloat = 3e-3
    distill_vocabulary: NonNegativeInt = 4096  # rows of the head in each step; 0 takes them all
    evaluations: PositiveInt = 8  # of the held-out KL, during training

    # Run folders, packed files and JSON output all write an open budget as 0.
    @field_validator("tokens")
    @classmethod
    def _read_open_budget(cls, tokens: int | None) -> int | None:
        return tokens or None

    @field_serializer("tokens")
    def _write_open_budget(self, tokens: int | None) -> int:
        return tokens or 0


class Recipe(BaseModel):
    """All settings of a run."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    budget: BudgetSettings = BudgetSettings()
    text: TextSettings = TextSettings()
    sources: SourceSettings = SourceSettings()
    statistics: StatisticsSettings = StatisticsSettings()
    solver: SolverSettings = SolverSettings()
    tuning: TuningSettings = TuningSettings()
    optimizer: OptimizerSettings = OptimizerSettings()
    training: TrainingSettings = TrainingSettings()

    @classmethod
    def from_flat(cls, values: Mapping[str, Any]) -> "Recipe":
        """Build a recipe from settings by their flat names. The others take their defaults."""
        nested: dict[str, dict[str, Any]] = {}
        for name, value in values.items():
            nested.setdefault(_group_of(name), {})[name] = value
        try:
            return cls.model_validate(nested)
        except ValidationError as error:
            fault = error.errors()[0]
            name = str(fault["loc"][1])
            rule = fault["msg"].removeprefix("Input should be ").partition(", unable to")[0]
            raise RecipeError(f"{name} must be {rule}, not {values[name]!r}.") from None

    def flat(self) -> dict[str, Any]:
        """Return every setting by its flat name, as it is stored and shown."""
        groups = self.model_dump().values()
        return {name: value for group in groups for name, value in group.items()}

    def with_values(self, **values: Any) -> "Recipe":
        """Return a copy in which exactly these settings are changed."""
        return Recipe.from_flat(self.flat() | values)

    def with_user_settings(self, settings: Mapping[str, Any]) -> "Recipe":
        """Return a copy with settings as a user writes them, such as `size="900MB"`."""
        values = {setting_name(key): value for key, value in settings.items()}
        for name in _PARSERS.keys() & values.keys():
            try:
                values[name] = _PARSERS[name](values[name])
            except ShamanQError as error:
                raise RecipeError(f"{name}: {error}") from None
        if values.get("tokens") == 0:
            values = NO_TRAINING | values
        return self.with_values(**values)

    def sample_count(self, wanted: int) -> int:
        """Return how many samples a setting such as `block_samples` stands for."""
        return min(wanted or self.text.samples, self.text.samples)

    @property
    def training_sequences(self) -> int:
        """The length of the distillation, once `seq_len` is known and if the text suffices."""
        training = self.training
        if not (training.distill_sign_rate or training.distill_scale_rate):
            return 0
        if training.tokens is not None:
            return ceil_div(training.tokens, self.text.seq_len)
        plain = training.distill_epochs * self.sample_count(training.distill_samples)
        return training.varied_windows + plain


_GROUP_BY_NAME = {name: group for group, names in Recipe().model_dump().items() for name in names}
SETTING_NAMES = tuple(_GROUP_BY_NAME)


def names_in(*groups: type[Settings]) -> list[str]:
    return [name for group in groups for name in group.model_fields]


def setting_name(key: str) -> str:
    """Return a setting's name from any spelling of it, such as `Seq-Len`."""
    return key.strip().lower().replace("-", "_")


def check_table_bits(bits: Any) -> float:
    if type(bits) not in (int, float) or not 2 <= bits <= MOST_ROW_BITS:
        raise RecipeError(
            f"table_bits must be a number from 2 to {MOST_ROW_BITS}, or 16 in `pack`, not {bits!r}."
        )
    return float(bits)


def _group_of(name: str) -> str:
    if name in _GROUP_BY_NAME:
        return _GROUP_BY_NAME[name]
    if name in REMOVED:
        raise RecipeError(f"`{name}` is gone: {REMOVED[name]}.")
    close = difflib.get_close_matches(name, SETTING_NAMES, n=1)
    hint = f"Did you mean {close[0]}?" if close else f"There are: {', '.join(SETTING_NAMES)}."
    raise RecipeError(f"There is no setting {name!r}. {hint}")
