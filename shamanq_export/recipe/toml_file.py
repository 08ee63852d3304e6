"""Recipe settings from a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

from ..data.encoding import decode
from .settings import RecipeError


def read_settings(path: Path) -> dict[str, Any]:
    """Keys stand at the top or under [recipe]. The key `preset` names the recipe to start from."""
    try:
        settings = tomllib.loads(decode(path.read_bytes(), str(path), None))
    except tomllib.TOMLDecodeError as error:
        raise RecipeError(f"{path} is not valid TOML: {error}.") from None
    settings = {key.lower(): value for key, value in settings.items()}
    if isinstance(settings.get("recipe"), dict):
        settings |= {key.lower(): value for key, value in settings.pop("recipe").items()}
    return settings
