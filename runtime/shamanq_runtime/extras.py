"""Say how to install an extra, instead of failing on an import."""

import json
import sys
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from shamanq_formats import ShamanQError

_INSTALLERS = {"uv-receipt.toml": "uv tool install", "pipx_metadata.json": "pipx install"}


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise ShamanQError(f"{purpose} needs {', '.join(missing)}. Run: {install_command(extra)}")


def require_export(purpose: str) -> None:
    require_extra("export", purpose, "torch", "transformers", "rich", "psutil", "pydantic")


def install_command(extra: str) -> str:
    """Return the command that adds an extra with the same tool, and from the same source."""
    tool = next((tool for mark, tool in _INSTALLERS.items() if Path(sys.prefix, mark).exists()), "")
    records = (package.read_text("direct_url.json") for package in distributions(name="shamanq"))
    origin = json.loads(next(filter(None, records), "{}"))
    requirement = f"shamanq[{extra}]"
    flags = " --force" if tool else ""
    if vcs := origin.get("vcs_info"):
        requirement += f" @ {vcs['vcs']}+{origin['url']}@{vcs['commit_id']}"
    elif origin.get("url", "").startswith("file:"):
        requirement = f"{url2pathname(urlparse(origin['url']).path)}[{extra}]"
        flags += " --editable" if origin.get("dir_info", {}).get("editable") else ""
    elif origin:
        requirement += f" @ {origin['url']}"
    command = f'{tool or "pip install"}{flags} "{requirement}"'
    return f"{command}, and name there the other extras that you use." if tool else command
