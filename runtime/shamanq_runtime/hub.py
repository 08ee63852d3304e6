"""Fetch a packed model from the Hugging Face Hub, through its cache."""

from pathlib import Path

from huggingface_hub import constants, hf_hub_download, list_repo_files

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line


def download(repository: str, filename: str | None) -> Path:
    try:
        if filename is None:
            names = _files_in(repository)
            if len(names) != 1:
                raise ShamanQError(
                    f"{repository} holds {', '.join(names) or 'no .sqpk file'}. "
                    f"Name one as {repository}/FILE.sqpk."
                )
            filename = names[0]
        return Path(hf_hub_download(repository, filename))
    except ShamanQError:
        raise
    except Exception as error:  # the client passes on its transport's errors
        raise ShamanQError(
            f"{repository} is no local file, and the Hub did not serve it: {first_line(error)}. "
            "Check the name and the network; a private or gated model needs `hf auth login`."
        ) from error


def _files_in(repository: str) -> list[str]:
    try:
        names = list_repo_files(repository)
    except Exception:
        # With no network, what was downloaded before still runs.
        if not (names := _cached_files(repository)):
            raise
    return sorted(name for name in names if name.endswith(".sqpk"))


def _cached_files(repository: str) -> list[str]:
    folder = "--".join(["models", *repository.split("/")])
    names = set()
    for snapshot in Path(constants.HF_HUB_CACHE, folder, "snapshots").glob("*"):
        names |= {str(path.relative_to(snapshot)) for path in snapshot.rglob("*.sqpk")}
    return list(names)
