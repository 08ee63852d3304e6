"""Fetch packed models from the Hugging Face Hub into its cache, and list those that are there."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from huggingface_hub import (
    HfFileMetadata,
    constants,
    get_hf_file_metadata,
    hf_hub_download,
    hf_hub_url,
    list_repo_files,
    scan_cache_dir,
)
from huggingface_hub.errors import CacheNotFound
from huggingface_hub.file_download import http_get, repo_folder_name
from huggingface_hub.utils import WeakFileLock, build_hf_headers  # type: ignore[attr-defined]

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

_SHA256 = re.compile(r"[0-9a-f]{64}")  # the etag of a large file


@dataclass(frozen=True, slots=True, kw_only=True)
class CachedModel:
    name: str  # as the commands take it
    bytes: int
    downloaded: float
    path: str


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
        if metadata := _still_to_fetch(repository, filename):
            _fetch(repository, filename, metadata)
        return Path(hf_hub_download(repository, filename))
    except ShamanQError:
        raise
    except Exception as error:  # the client passes on its transport's errors
        raise ShamanQError(
            f"{repository} is no local file, and the Hub did not serve it: {first_line(error)}. "
            "Check the name and the network; a private or gated model needs `hf auth login`."
        ) from error


def cached_models() -> list[CachedModel]:
    """Return each .sqpk file in the cache, from the newest revision that has it."""
    try:
        repositories = scan_cache_dir().repos
    except CacheNotFound:
        return []
    models = {}
    for repository in (one for one in repositories if one.repo_type == "model"):
        revisions = sorted(repository.revisions, key=lambda r: ("main" in r.refs, r.last_modified))
        for revision in revisions:
            for file in (one for one in revision.files if one.file_name.endswith(".sqpk")):
                inner = file.file_path.relative_to(revision.snapshot_path).as_posix()
                name = f"{repository.repo_id}/{inner}"
                models[name] = CachedModel(
                    name=name,
                    bytes=file.size_on_disk,
                    downloaded=file.blob_last_modified,
                    path=str(file.file_path),
                )
    return [models[name] for name in sorted(models)]


def _still_to_fetch(repository: str, filename: str) -> HfFileMetadata | None:
    """With no network this gives None, and `hf_hub_download` takes the cache's file or says why."""
    with suppress(Exception):
        metadata = get_hf_file_metadata(hf_hub_url(repository, filename))
        # Where there are no links, a file is moved from the blobs into its snapshot.
        snapshot = _folder_of(repository) / "snapshots" / str(metadata.commit_hash)
        if _SHA256.fullmatch(metadata.etag or "") and not (snapshot / filename).exists():
            return metadata
    return None


def _fetch(repository: str, filename: str, metadata: HfFileMetadata) -> None:
    """Put a file among the cache's blobs. Unlike the library, go on where an earlier try ended."""
    blob = _folder_of(repository) / "blobs" / str(metadata.etag)
    partial = blob.with_suffix(".partial")
    lock = Path(constants.HF_HUB_CACHE, ".locks", blob.parents[1].name, f"{blob.name}.lock")
    for folder in blob.parent, lock.parent:
        folder.mkdir(parents=True, exist_ok=True)
    # The token is for the Hub alone, and not for the storage that it redirects to.
    is_on_the_hub = urlsplit(metadata.location)[:2] == urlsplit(constants.ENDPOINT)[:2]
    headers = build_hf_headers(token=None if is_on_the_hub else False)
    with WeakFileLock(lock):
        if blob.exists():
            return
        with partial.open("a+b") as file:
            if file.tell() > (metadata.size or 0):
                file.truncate(0)
                file.seek(0)
            try:
                http_get(
                    metadata.location,
                    file,
                    resume_size=file.tell(),
                    headers=headers,
                    expected_size=metadata.size,
                    displayed_filename=filename,
                )
            except Exception as error:
                raise ShamanQError(
                    f"The download of {filename} broke off: {first_line(error)}. "
                    "Run the same command again, and it goes on."
                ) from error
            file.seek(0)
            is_whole = hashlib.file_digest(file, "sha256").hexdigest() == metadata.etag
        if not is_whole:
            partial.unlink()
            raise ShamanQError(f"{filename} came damaged. Run the same command again.")
        partial.replace(blob)


def _folder_of(repository: str) -> Path:
    return Path(constants.HF_HUB_CACHE, repo_folder_name(repo_id=repository, repo_type="model"))


def _files_in(repository: str) -> list[str]:
    try:
        names = list_repo_files(repository)
    except Exception:
        # With no network, what was downloaded before still runs.
        if not (names := _cached_files(repository)):
            raise
    return sorted(name for name in names if name.endswith(".sqpk"))


def _cached_files(repository: str) -> list[str]:
    names = set()
    for snapshot in (_folder_of(repository) / "snapshots").glob("*"):
        names |= {str(path.relative_to(snapshot)) for path in snapshot.rglob("*.sqpk")}
    return list(names)
