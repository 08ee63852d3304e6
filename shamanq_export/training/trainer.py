"""Set up the loop for the fitted student of a run folder, and go on from a checkpoint."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

from torch import Tensor

from ..data.sampling import Sampler
from ..data.stream import Supply, Window, budget_stream, sample_stream
from ..descent import Descent
from ..method import distill, tuning
from ..models.replay import find_head
from ..models.student import student_shell, swap_tables
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.activations import Activations
from ..runs.folder import HELD_OUT, TABLE_STATISTICS, TRAINING, WINDOWS, WORK, RunFolder
from ..runs.migration import VERSION_1_CHECKPOINT, restore_training_of_version_1
from ..runs.students import StoredStudent
from ..runs.tables import student_tables
from .checkpoints import Checkpoints
from .evaluation import StudentSaver, held_out_kls
from .history import History
from .loop import Trainer
from .own_samples import own_windows
from .sharding import Placer, Trunk
from .targets import Targets, record


def train_student(
    model: Model,
    supplies: list[Supply],
    sampler: Sampler | None,
    placer: Placer,
    recipe: Recipe,
    earlier_tokens: int,
    folder: RunFolder,
    group: ProcessGroup,
    progress: Progress,
) -> History:
    """`model` is the teacher as it was loaded. Earlier runs trained on `earlier_tokens`.

    With a `sampler`, the student writes the last windows as the teacher writes its own.
    """
    structure, device = placer.structure, placer.device
    saver = StudentSaver(StoredStudent(folder, len(structure.blocks)), structure, group)
    shell = student_shell(model, structure)
    swap_tables(shell, student_tables(structure, recipe, folder))
    teacher, head = placer.teacher(model), find_head(model)
    student = placer.student(shell, saver.fitted, relative=recipe.rates == "relative")
    heads = head, replace(head, weight=shell.get_output_embeddings().weight)

    samples = folder.load(WINDOWS)["ids"][: recipe.distill_samples or None]
    held_out = folder.load(HELD_OUT)["ids"]
    on_samples = Activations(folder.path / WORK / "samples", device)
    on_held_out = Activations(folder.path / WORK / "held-out", device)
    frequencies = folder.load(TABLE_STATISTICS)["frequencies"].to(device)
    rated = _rated(student, recipe, len(structure.blocks))
    moving = [r for r in rated if placer.choice.trains_signs or r.parameter.ndim == 1]
    windows = recipe.training_windows if any(item.rate for item in moving) else 0
    if windows and not recipe.tokens:  # the text may have filled fewer samples than were asked for
        windows = recipe.varied_windows + recipe.distill_epochs * len(samples)
        record(teacher, samples, on_samples, group, progress)
    record(teacher, held_out, on_held_out, group, Progress())

    taught = windows - (int(recipe.own_samples * windows) if sampler else 0)
    descent = Descent(moving, windows, recipe.momentum, group, windows - taught)
    sampled = 0 < recipe.distill_vocabulary < len(head.weight)
    loop = Trainer(
        student=student,
        heads=heads,
        chances=distill.inclusion_chances(frequencies, recipe.distill_vocabulary)
        if sampled
        else None,
        descent=descent,
        recipe=recipe,
        evaluate=partial(held_out_kls, student, heads, held_out, on_held_out, group),
        saver=saver,
        checkpoints=Checkpoints(folder.path / TRAINING, group, progress),
        state=_state(student, rated, descent),
        metrics=folder.metrics if group.is_rank_zero else None,
        progress=progress,
    )
    targets = Targets(
        teacher=teacher,
        head=head,
        recorded=on_samples,
        frequencies=frequencies,
        keep_first=bool((samples[:, 0] == samples[0, 0]).all()),
        seed=(recipe.seed, earlier_tokens),
        group=group,
    )
    with descent.tracking_gradients():
        history = _taken_up(loop, rated, folder, group)
        stream: Iterator[Window] = sample_stream(samples, recipe, history.windows)
        if recipe.tokens:
            epochs, earlier = max(recipe.distill_epochs, 1), earlier_tokens // recipe.seq_len
            stream = budget_stream(supplies, taught, epochs, history.windows, earlier)
        streams: list[Iterator[Window]] = [islice(stream, max(taught - history.windows, 0))]
        if sampler and taught < windows:
            place = range(taught, windows), history.windows, recipe.seed
            streams.append(own_windows(student, sampler, *place, folder, group, progress))
        if history.windows < windows:
            size, ahead = recipe.distill_batch * group.size, placer.choice.steps_ahead
            loop.run(chain(*(targets.batches(part, size, ahead) for part in streams)), history)
    return history


def _rated(student: Trunk, recipe: Recipe, blocks: int) -> list[tuning.Rated]:
    model, relative = student.model, recipe.rates == "relative"
    scale_rate, sign_rate = recipe.distill_scale_rate, recipe.distill_sign_rate
    if relative:
        steps = recipe.training_windows // recipe.distill_batch
        factor = tuning.depth_factor(blocks) * tuning.length_factor(steps)
        scale_rate, sign_rate = factor * scale_rate, factor * sign_rate
    rated = tuning.factor_rates(model, sign_rate, scale_rate)
    if recipe.tune_vectors:
        # The teacher's head gives the logits of both, so its bias must stay.
        bias = model.get_output_embeddings().bias
        vectors = [vector for vector in tuning.vectors_of(model) if vector is not bias]
        rated += tuning.plain_rates(vectors, scale_rate * tuning.fineness(model), relative=relative)
    return [item for item in rated if item.rate]


def _state(student: Trunk, rated: list[tuning.Rated], descent: Descent) -> dict[str, Tensor]:
    """With signs that rest under this plan: an earlier attempt may have moved them."""
    names = {parameter: name for name, parameter in student.model.named_parameters()}
    state = {names[item.parameter]: item.parameter.detach() for item in rated}
    for parameter in descent.optimizer.parameters:
        moments = descent.optimizer.moments(parameter)
        state |= {f"{names[parameter]}:{part}": tensor for part, tensor in moments.items()}
    return state


def _taken_up(
    loop: Trainer, rated: list[tuning.Rated], folder: RunFolder, group: ProcessGroup
) -> History:
    history = loop.checkpoints.restore(loop.state)
    if history is None:
        group.on_rank_zero(lambda: History().write(folder.metrics))
        loop.score(history := History())
        if group.on_rank_zero(lambda: folder.has(VERSION_1_CHECKPOINT)):
            saved = folder.load(VERSION_1_CHECKPOINT)
            history.windows = restore_training_of_version_1(saved, rated)
            loop.score(history)
        return history
    group.on_rank_zero(partial(history.write, folder.metrics))
    if not group.on_rank_zero(loop.saver.at(history.best_windows).is_whole):
        history.best_windows, history.best_kl = 0, history.points[0]["held_out_kl"]
    return history
