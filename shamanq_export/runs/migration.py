"""Run folders of earlier versions. Version 1 had one identity for everything and kept no fit."""

import shutil
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import torch

from ..method.tuning import Rated
from ..recipe.settings import REMOVED, Recipe
from .identity import changes, fit_settings, text_settings, training_settings
from .record import Record
from .tensor_files import Tensors, load_json

VERSION_1_CHECKPOINT = "training/version-1-checkpoint"

# How earlier versions behaved, where today there is a setting.
_THEN: dict[str, Any] = {"balance": "columns", "retune_layers": True, "join_rows": False}
_THEN |= {"form": "factors", "self_text": "plain", "own_samples": 0.0, "source_tokens": 0}
_THEN |= {"admm_schedule": "plain", "corrected_target": False}


def record_of_version_1(folder: Path, request: Mapping[str, Any]) -> Record:
    names = {setting.name for setting in fields(Recipe)}
    recipe = Recipe(**{key: value for key, value in request.items() if key in names} | _THEN)
    hashes = {key: value for key, value in request.items() if key not in (*names, *REMOVED)}
    return Record(
        version=1,
        fit=hashes | fit_settings(recipe),
        training=training_settings(recipe),
        recipe=asdict(recipe),
        licence=load_json(folder / "licence.json", checked=False) or {},
    )


def with_later_settings(record: Record) -> Record:
    """A record from before a setting existed keeps to what was done then."""
    today, record = asdict(Recipe()), _without_removed(record)
    lacking = {k: _THEN.get(k, value) for k, value in today.items() if k not in record.recipe}
    if not lacking:
        return record
    recipe = Recipe(**record.recipe | lacking)
    of_fit = {} if "student_sha256" in record.fit else fit_settings(recipe)
    return replace(
        record,
        fit=text_settings(recipe) | of_fit | record.fit,
        training=training_settings(recipe),
        recipe=asdict(recipe),
        kept=record.kept | {k: [today[k], then] for k, then in lacking.items() if then != today[k]},
    )


def _without_removed(record: Record) -> Record:
    def present(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name not in REMOVED}

    return replace(
        record,
        recipe=present(with_form(record.recipe)),
        fit=with_form(record.fit) if "bits" in record.fit else record.fit,
        training=present(record.training),
        kept=present(record.kept),
    )


def with_form(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Blocks that were stacked fits stay so. Those still to come are filtered signs."""
    if "stages" not in settings:
        return dict(settings)
    form = "factors" if settings["stages"] == 1 else "filtered" if settings["bits"] >= 2 else "auto"
    return {name: value for name, value in settings.items() if name != "stages"} | {"form": form}


def settings_to_keep(
    record: Record, asked: Recipe, chosen: Collection[str]
) -> dict[str, list[Any]]:
    """Find where the run's old command gives another value today than the one that it stored.

    `chosen` are the settings that today's release chose itself, from the model and the budget.
    """
    kept = {name: pair for name, pair in record.kept.items() if getattr(asked, name) == pair[0]}
    if record.version > 2:
        return kept
    names = [*chosen, *kept]
    if record.version == 1:
        names += [*_THEN, "held_out_samples", "evaluations"]
        if record.recipe["distill_sign_rate"] == 0:
            names.append("distill_sign_rate")  # its planner put its choice in the recipe
    pairs = {name: [getattr(asked, name), record.recipe[name]] for name in names}
    return {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}


def as_donor(record: Record, wanted: Record) -> Record:
    """Version 1 kept its curvature whole, and its statistics depend on fewer settings."""
    if record.version > 1:
        return record
    later = {name: wanted.fit[name] for name in ("held_out_samples", "self_text")}
    whole = {"eigenvalues": 0, "fresh_input": False}
    return replace(record, fit=record.fit | later, recipe=record.recipe | whole)


def fixed_changes(record: Record, wanted: Record, *, is_finished: bool) -> str:
    """Say what differs of that which an earlier version fixed, and today's leaves open."""
    if record.version > 1:
        return ""
    retraining = changes(record.training, wanted.training) if is_finished else ""
    return changes(record.fit, wanted.fit) or retraining


def upgrade(folder: Path, record: Record, *, is_finished: bool) -> bool:
    """Put the files where they belong today, and say whether the run can take a new record.

    A stop in the middle does no harm: the rest moves next time.
    """
    if record.version > 1 or is_finished:
        return record.version > 1
    work = folder / "work"
    moves = {path: folder / "fit" / f"block-{path.name}" for path in work.glob("blocks/[0-9]*")}
    moves[work / "probe"] = folder / "fit" / "probe"
    moves[work / "distillation.safetensors"] = folder / f"{VERSION_1_CHECKPOINT}.safetensors"
    for source, target in moves.items():
        if source.exists():
            target.parent.mkdir(exist_ok=True)
            source.replace(target)
    for activations in ("teacher", "student", "final-states", "varied"):
        shutil.rmtree(work / activations, ignore_errors=True)
    return True


def restore_training_of_version_1(state: Tensors, rated: Sequence[Rated]) -> int:
    """Load the parameters, which it numbered in the order of `rated`; return the windows done.

    Its moments had another form, and are learnt again in a few steps.
    """
    for index, item in enumerate(rated):
        value, parameter = state[f"{index}.value"], item.parameter
        if hasattr(parameter, "to_local"):
            from torch.distributed.tensor import distribute_tensor

            value = distribute_tensor(value, parameter.device_mesh, parameter.placements)  # type: ignore[attr-defined]
        with torch.no_grad():
            parameter.copy_(value)
    return int(state["done"])
