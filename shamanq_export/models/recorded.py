"""Find the teacher that a packed file was made from, and refuse another in its place."""

from pathlib import Path

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Manifest

from ..progress import Progress
from .structure import Structure
from .teacher import Config, Origin, public_name, revision_of


def recorded_teacher(manifest: Manifest, given: str | None, trusted: bool) -> Origin:
    """The recorded Hub model is taken at its recorded revision, named or not."""
    source = manifest.source
    if given is None and source.revision is None and not Path(source.model).is_dir():
        raise ShamanQError(
            f"The file was made from a local folder named {source.model}. "
            "Give its path as --teacher."
        )
    name = given or source.model
    on_hub = name == source.model and not Path(name).is_dir()
    return Origin(name, trusted, source.revision if on_hub else None)


def check_teacher(manifest: Manifest, sha256: str, origin: Origin, progress: Progress) -> None:
    """A file with no fingerprint can only be held to its teacher's name and revision."""
    source = manifest.source
    if manifest.teacher_sha256 not in (None, sha256):
        raise ShamanQError(
            f"{origin.name} is not the teacher that the file was made from: that was "
            f"{source.model}, with other weights. Give that model as --teacher."
        )
    is_named = (public_name(origin.name), revision_of(origin)) == (source.model, source.revision)
    if not (manifest.teacher_sha256 or is_named):
        progress.warn(
            f"{origin.name} may not be the teacher that the file was made from: that was "
            f"{source.model}."
        )


def tied_as_in(manifest: Manifest, config: Config) -> Config:
    """A config may call tables tied that its checkpoint holds apart."""
    config.tie_word_embeddings = bool(manifest.tied)
    return config


def check_same_shapes(manifest: Manifest, structure: Structure, origin: Origin) -> None:
    ours = {name: (r.rows, r.columns) for name, r in (manifest.layers | manifest.tables).items()}
    theirs = {
        name: (r.rows, r.columns) for name, r in (structure.shapes | structure.tables).items()
    }
    if ours != theirs:
        raise ShamanQError(
            f"{origin.name} has other layers than the student. "
            f"Give --teacher the model that it was made from, {manifest.source.model}."
        )
