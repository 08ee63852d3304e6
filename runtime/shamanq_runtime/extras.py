"""Say which extra to install, instead of failing on an import."""

from importlib.util import find_spec

from shamanq_formats import ShamanQError


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise ShamanQError(
            f"{purpose} needs {', '.join(missing)}. "
            f"In the shamanq checkout, run: pip install '.[{extra}]'"
        )


def require_export(purpose: str) -> None:
    require_extra("export", purpose, "torch", "transformers", "rich", "psutil")
