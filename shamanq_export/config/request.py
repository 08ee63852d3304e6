"""What the user asked for: a preset, and the settings that they gave themselves."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..data.encoding import decode
from .presets import PRESETS
from .settings import Recipe, RecipeError, setting_name


class Request:
    """The user's settings always hold. `resolve` may change any of the others."""

    def __init__(self, preset: str, settings: Mapping[str, Any]) -> None:
        """A setting whose value is None counts as not given."""
        if preset not in PRESETS:
            raise RecipeError(f"There is no preset {preset!r}. There are: {', '.join(PRESETS)}.")
        self.preset = preset
        self.settings = {
            setting_name(key): value for key, value in settings.items() if value is not None
        }
        self.recipe = Recipe.from_flat(PRESETS[preset]).with_user_settings(self.settings)
        if self.recipe.budget.size and "bits" in self.settings:
            raise RecipeError("Give a size or bits, and not both: the size sets the bits.")

    def with_settings(self, **settings: Any) -> "Request":
        return Request(self.preset, self.settings | settings)

    def without_given(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of `defaults` that the user has not set."""
        return {name: value for name, value in defaults.items() if name not in self.settings}


def read_recipe_file(path: Path) -> dict[str, Any]:
    """Read settings from TOML, where they stand at the top or under [recipe].

    The key `preset` names the recipe to start from.
    """
    try:
        settings = tomllib.loads(decode(path.read_bytes(), str(path), None))
    except tomllib.TOMLDecodeError as error:
        raise RecipeError(f"{path} is not valid TOML: {error}.") from None
    settings = {key.lower(): value for key, value in settings.items()}
    if isinstance(settings.get("recipe"), dict):
        section = settings.pop("recipe")
        settings |= {key.lower(): value for key, value in section.items()}
    return settings
