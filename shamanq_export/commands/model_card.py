"""A Hub model card that credits the source model and carries its licence."""

from pathlib import Path
from typing import Any

from huggingface_hub import ModelCard, ModelCardData

from ..sizes import format_size
from .inspect import FileSummary

_LICENCE_KEYS = ("license", "license_name", "license_link")


def licence_of(source: str) -> dict[str, str]:
    """From the source's own card; empty where it has none or cannot be reached."""
    try:
        data = ModelCard.load(Path(source, "README.md") if Path(source).is_dir() else source).data
    except Exception:  # a missing card must not stop a run
        return {}
    return {key: value for key in _LICENCE_KEYS if isinstance(value := data.get(key), str)}


def card_text(summary: FileSummary, filename: str, licence: dict[str, Any]) -> str:
    on_hub = summary.revision is not None
    data = ModelCardData(
        base_model=summary.model if on_hub else None,
        base_model_relation="quantized" if on_hub else None,
        library_name="shamanq",
        pipeline_tag="text-generation",
        **licence,
    )
    source = (
        f"[{summary.model}](https://huggingface.co/{summary.model})" if on_hub else summary.model
    )
    terms = (
        f"The source model's licence, `{licence['license']}`, applies to this file."
        if "license" in licence
        else "The source's card names no licence. Find out its terms before you share this file."
    )
    return f"""---
{data.to_yaml()}
---

# {summary.model} at {summary.bpw:.2f} bits a weight

This is {source}, quantized with ShamAN-Q. Credit for the model belongs to its authors.
{terms}

`{filename}` takes {format_size(summary.file_bytes)}: {summary.bpw:.3f} bits a weight in the \
factorized layers, and {summary.file_bpw:.2f} over the whole file.
Quantization this deep costs quality; `shamanq-export verify` measures how much.

```sh
shamanq-run chat {filename}
```
"""
