"""A run's text: read its sources, cut the samples, and keep what a resumed run needs offline."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ..config.settings import Recipe
from ..data.calibration import Calibration, read_calibration, warn_if_thin
from ..data.corpus import Corpus
from ..data.default_sources import read_default_text
from ..data.sources import SELF, HubError, split_weight
from ..data.synthetic import WriteBatch
from ..data.tokens import TokenFile
from ..model.origin import Model
from ..model.teacher import Teacher
from .context import Context
from .folder import HELD_OUT, SAMPLES, TEXT, RunFolder
from .record import Record
from .tensor_files import Tensors, load_tensors
from .workspace import Workspace

_SYNTHETIC_BATCHES = f"{TEXT}/sampled"


def read_text(
    teacher: Teacher,
    recipe: Recipe,
    context: Context,
    *,
    sources: Sequence[str],
    encoding: str | None,
    with_synthetic: bool = True,
    known: Mapping[str, Corpus] | None = None,
) -> Calibration:
    """Read the sources, or else the default ones, with synthetic text only if `with_synthetic`.

    A source is not read again if it is `known`, or if the run folder holds it.
    """
    progress = context.progress
    stored = context.stored_record()
    corpora = dict(known or {})
    earlier = context.earlier_record()
    amounts = "samples", "seq_len"  # which decide how much of a data set is read
    if earlier and all(earlier.recipe[name] == recipe.flat()[name] for name in amounts):
        holder = context.source_run if context.source_run and not stored else context.folder
        corpora |= stored_corpora(holder)

    def read(names: Sequence[str]) -> Calibration:
        try:
            return read_calibration(
                names,
                recipe=recipe,
                tokenizer=teacher.load_tokenizer(),
                vocabulary=teacher.config.vocab_size,
                encoding=encoding,
                progress=progress,
                known=corpora,
            )
        except HubError:
            needs_text = recipe.training.tokens is not None or not stored
            if needs_text or not context.folder.has(SAMPLES):
                raise
            assert stored is not None
            if stored.sources and stored.sources != names:
                raise
        progress.warn(
            "The Hub does not serve the text, so the run goes on with the samples it has."
        )
        return _recorded_calibration(stored, recipe)

    if sources:
        return read(sources)
    return read_default_text(
        read,
        recipe=recipe,
        tokenizer=teacher.load_tokenizer(),
        begun_with=earlier.sources if earlier else [],
        progress=progress,
        group=context.group,
        with_synthetic=with_synthetic,
    )


def stored_corpora(folder: RunFolder) -> dict[str, Corpus]:
    """Return the stored tokens of each source that is no local file. A file may have changed."""
    names = [split_weight(source)[0] for source in folder.load_record().sources]
    corpora = {}
    for index, name in enumerate(name for name in names if name != SELF):
        saved = None if Path(name).exists() else load_tensors(folder.file(_corpus_file(index)))
        if saved:
            corpora[name] = Corpus(name, saved["ids"], int(saved["tokens"]))
    return corpora


def cut_samples(workspace: Workspace, text: Calibration) -> None:
    """Save the calibration samples and the held-out sequences. The teacher writes its share."""
    folder, group = workspace.folder, workspace.group
    synthetic = _SyntheticText(workspace, text)
    group.on_rank_zero(partial(_save_corpora, folder, text.corpora))
    if not group.on_rank_zero(partial(folder.has, SAMPLES)):
        samples = text.samples(synthetic.write)
        group.on_rank_zero(partial(folder.save, SAMPLES, {"ids": samples}))
    samples = workspace.load_samples()
    if not group.on_rank_zero(partial(folder.has, HELD_OUT)):
        write = partial(synthetic.write, held_out=True)
        held_out = text.held_out(samples, write, workspace.progress)
        group.on_rank_zero(partial(folder.save, HELD_OUT, {"ids": held_out}))
    group.on_rank_zero(partial(folder.discard, _SYNTHETIC_BATCHES))
    synthetic.release()
    widest = max(shape.columns for shape in workspace.structure.shapes.values())
    warn_if_thin(samples, widest, workspace.progress)


class _SyntheticText:
    """Has the teacher write text. The processes share its batches, and save each as it is done."""

    def __init__(self, workspace: Workspace, text: Calibration) -> None:
        self._workspace = workspace
        self._text = text
        self._model: Model | None = None

    def write(self, count: int, generator: torch.Generator, *, held_out: bool = False) -> Tensor:
        workspace = self._workspace
        if self._model is None:  # writing has a placement of its own
            workspace.release_runner()
            self._model = workspace.load_placed_teacher(workspace.plan.writing)
        writer = self._text.writer(
            self._model, workspace.teacher.load_tokenizer(), held_out=held_out
        )
        run_batches = partial(self._run_batches, "held-out" if held_out else "samples")
        return writer.write(count, generator, workspace.progress, run_batches)

    def release(self) -> None:
        if self._model is not None:
            self._model = None
            self._workspace.release_runner()

    def _run_batches(self, kind: str, batches: Sequence[WriteBatch]) -> list[Tensors]:
        folder, group = self._workspace.folder, self._workspace.group
        files = [f"{_SYNTHETIC_BATCHES}/{kind}-{index}" for index in range(len(batches))]
        for index in group.share(range(len(batches))):
            if not folder.has(files[index]):
                folder.save(files[index], batches[index]())
        group.wait()
        # Loaded tensors are mapped from their files, which are soon deleted.
        written = [
            {key: tensor.clone() for key, tensor in folder.load(file).items()} for file in files
        ]
        group.wait()
        return written


def _recorded_calibration(record: Record, recipe: Recipe) -> Calibration:
    """Return a calibration that has a run's identity, but none of its text."""
    return Calibration(
        recipe=recipe,
        corpora=[],
        from_teacher=record.fit["calibration_from_teacher"],
        sha256=record.fit["calibration_sha256"],
        weights=record.fit.get("calibration_weights") or (),
    )


def _save_corpora(folder: RunFolder, corpora: Sequence[Corpus]) -> None:
    """Save each source's tokens, except those of a large local file, which stays where it is."""
    for index, corpus in enumerate(corpora):
        is_large_file = isinstance(corpus.ids, TokenFile) and Path(corpus.source).exists()
        if not (is_large_file or folder.has(_corpus_file(index))):
            tensors = {"ids": corpus.ids[:], "tokens": torch.tensor(corpus.tokens)}
            folder.save(_corpus_file(index), tensors)


def _corpus_file(index: int) -> str:
    return f"{TEXT}/source-{index}"
