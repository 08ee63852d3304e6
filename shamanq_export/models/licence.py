"""The licence that a model's card names."""

from pathlib import Path

from huggingface_hub import ModelCard

_LICENCE_KEYS = ("license", "license_name", "license_link")


def licence_of(source: str) -> dict[str, str]:
    """From the source's own card; empty where it has none or cannot be reached."""
    try:
        data = ModelCard.load(Path(source, "README.md") if Path(source).is_dir() else source).data
    except Exception:  # a missing card must not stop a run
        return {}
    return {key: value for key in _LICENCE_KEYS if isinstance(value := data.get(key), str)}
