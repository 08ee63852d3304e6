"""A Hub model card that credits the source model and carries its licence."""

import html
import json
import re
import shlex
from pathlib import Path
from typing import Any
from urllib.parse import quote

from huggingface_hub import ModelCardData

from shamanq_formats.manifest import Training
from shamanq_formats.sizes import format_size

from ..config.presets import PRESETS
from ..config.settings import NO_TRAINING, Recipe
from ..data.sources import SELF, split_weight
from ..evaluate.verdict import verdict_with_perplexity
from ..run.record import Record
from .inspect import FileSummary


def card_text(
    summary: FileSummary, filename: str, record: Record, training: Training | None
) -> str:
    licence: dict[str, Any] = record.licence
    on_hub = summary.revision is not None
    data = ModelCardData(
        base_model=summary.model if on_hub else None,
        base_model_relation="quantized" if on_hub else None,
        library_name="shamanq",
        pipeline_tag="text-generation",
        **licence,
    )
    name = _as_text(summary.model)
    source = f"[{name}](https://huggingface.co/{quote(summary.model)})" if on_hub else name
    argument = shlex.quote(" ".join(filename.split()))
    terms = (
        f"The source model's licence, {_as_text(licence['license'])}, applies to this file."
        if "license" in licence
        else "The source's card names no licence. Find out its terms before you share this file."
    )
    return f"""---
{data.to_yaml()}
---

# {name} at {summary.bpw:.2f} bits a weight

This is {source}, quantized with ShamAN-Q. Credit for the model belongs to its authors.
{terms}

{_as_text(filename)} takes {format_size(summary.file_bytes)}: \
{summary.bpw:.3f} bits a weight in the \
layers, and {summary.file_bpw:.2f} over the whole file.

## Running it

With ShamAN-Q installed:

```sh
shamanq-run chat {argument}
shamanq-run serve {argument}    # OpenAI's API, and a chat page
```

## Scores

{_scores(training)}
`shamanq-export verify` with `--text FILE` measures it on your own text.

## How it was made

Text of its last run: {", ".join(map(_source, record.sources)) or "not recorded"}.
Its embedding and head take {summary.table_bpw:.2f} bits a value.
The recipe, as `quantize --recipe` takes it:

```toml
{_recipe(record.recipe)}
```
"""


def _scores(training: Training | None) -> str:
    if training is None or training.held_out_kl is None:
        return "None was recorded for this file, and quantization this deep costs quality."
    tokens = training.trained_tokens
    trained = f"after {tokens:,} tokens of training" if tokens else "with no training"
    return (
        "On held-out calibration text, its KL from the source model is "
        f"{training.held_out_kl:.3f} nats a token {trained}: "
        f"{verdict_with_perplexity(training.held_out_kl)}."
    )


def _as_text(text: str) -> str:
    """Escape what HTML or Markdown would read as markup."""
    escaped = html.escape(" ".join(text.split()), quote=False)
    return re.sub(r"[\\`*\[\]|~]|(?<!\w)_|_(?!\w)", lambda mark: f"\\{mark[0]}", escaped)


def _source(source: str) -> str:
    """Name a calibration source. A card is published, so it must give no local path away."""
    name, weight = split_weight(source)
    shown = _as_text(Path(name).name if Path(name).is_absolute() else name)
    shown = "samples from the source model" if name == SELF else shown
    return shown if weight == 1 else f"{shown} (weight {weight:g})"


def _recipe(settings: dict[str, Any]) -> str:
    """Write a recipe as TOML: the nearest preset, and the settings that differ from it."""
    if settings["size"]:  # which sets the bits
        settings = {name: value for name, value in settings.items() if name != "bits"}
    presets = {name: Recipe.from_flat(preset).flat() for name, preset in PRESETS.items()}
    changes = {
        name: {key: value for key, value in settings.items() if preset.get(key) != value}
        for name, preset in presets.items()
    }
    nearest = min(changes, key=lambda name: len(changes[name]))
    lines = {"preset": nearest, **changes[nearest]}
    if lines.get("tokens") == 0:  # which alone would mean no training
        lines |= {name: settings[name] for name in NO_TRAINING}
    elif lines.get("tokens"):  # which alone would change the default of distill_epochs
        lines["distill_epochs"] = settings["distill_epochs"]
    return "\n".join(f"{key} = {json.dumps(value)}" for key, value in lines.items())
