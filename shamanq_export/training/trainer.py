"""Set up the loop for the fitted student of a run folder, and go on from a checkpoint."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..data.stream import Supply, Window, budget_stream, sample_stream
from ..descent import Descent
from ..method import distill, tuning
from ..models.replay import find_head
from ..models.student import student_shell
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.activations import Activations
from ..runs.folder import HELD_OUT, TABLE_STATISTICS, TRAINING, WINDOWS, WORK, RunFolder
from ..runs.migration import VERSION_1_CHECKPOINT, restore_training_of_version_1
from ..runs.students import StoredStudent
from .checkpoints import Checkpoints
from .evaluation import Keeper, held_out_kl
from .history import History
from .loop import Loop
from .sharding import Placer, Trunk
from .targets import Targets, record


def train_student(
    model: Model,
    supplies: list[Supply],
    placer: Placer,
    recipe: Recipe,
    earlier_tokens: int,
    folder: RunFolder,
    group: ProcessGroup,
    progress: Progress,
) -> History:
    """`model` is the teacher as it was loaded. Earlier runs trained on `earlier_tokens`."""
    structure, device = placer.structure, placer.device
    keeper = Keeper(StoredStudent(folder, len(structure.blocks)), structure, group)
    shell = student_shell(model, structure)
    teacher, head = placer.teacher(model), find_head(model)
    latents = torch.bfloat16 if recipe.distill_optimizer == "lean" else torch.float32
    student = placer.student(shell, keeper.fitted, latents, relative=recipe.rates == "relative")

    samples = folder.load(WINDOWS)["ids"][: recipe.distill_samples or None]
    held_out = folder.load(HELD_OUT)["ids"]
    on_samples = Activations(folder.path / WORK / "samples", len(samples), device)
    on_held_out = Activations(folder.path / WORK / "held-out", len(held_out), device)
    frequencies = folder.load(TABLE_STATISTICS)["frequencies"].to(device)
    rated = _rated(student, recipe)
    moving = [r for r in rated if placer.choice.trains_signs or r.parameter.ndim == 1]
    windows = recipe.training_windows if any(item.rate for item in moving) else 0
    if windows and not recipe.tokens:  # the text may have filled fewer samples than were asked for
        windows = recipe.varied_windows + recipe.distill_epochs * len(samples)
        record(teacher, samples, on_samples, group, progress)
    record(teacher, held_out, on_held_out, group, Progress())

    descent = Descent(moving, windows, recipe.momentum, group)
    sampled = 0 < recipe.distill_vocabulary < len(head.weight)
    loop = Loop(
        student=student,
        head=head,
        chances=distill.inclusion_chances(frequencies, recipe.distill_vocabulary)
        if sampled
        else None,
        descent=descent,
        recipe=recipe,
        evaluate=partial(held_out_kl, student, head, held_out, on_held_out, group),
        keeper=keeper,
        checkpoints=Checkpoints(folder.path / TRAINING, group, progress),
        state=_state(student, rated, descent),
        metrics=folder.metrics if group.leads else None,
        progress=progress,
    )
    targets = Targets(
        teacher=teacher,
        head=head,
        recorded=on_samples,
        frequencies=frequencies,
        rename_chance=recipe.rename_chance,
        keep_first=bool((samples[:, 0] == samples[0, 0]).all()),
        seed=(recipe.seed, earlier_tokens),
        group=group,
    )
    with descent.tracking_gradients():
        history = _taken_up(loop, rated, folder, group)
        stream: Iterator[Window] = sample_stream(samples, recipe, history.windows)
        if recipe.tokens:
            epochs, earlier = max(recipe.distill_epochs, 1), earlier_tokens // recipe.seq_len
            stream = budget_stream(supplies, windows, epochs, history.windows, earlier)
        if history.windows < windows:
            size = recipe.distill_batch * group.size
            loop.run(targets.batches(stream, size, placer.choice.steps_ahead), history)
    return history


def _rated(student: Trunk, recipe: Recipe) -> list[tuning.Rated]:
    model = student.model
    rated = tuning.factor_rates(model, recipe.distill_sign_rate, recipe.distill_scale_rate)
    if recipe.tune_vectors:
        # The teacher's head gives the logits of both, so its bias must stay.
        bias, relative = model.get_output_embeddings().bias, recipe.rates == "relative"
        vectors = [vector for vector in tuning.vectors_of(model) if vector is not bias]
        rated += tuning.plain_rates(vectors, recipe.distill_scale_rate, relative=relative)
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
    loop: Loop, rated: list[tuning.Rated], folder: RunFolder, group: ProcessGroup
) -> History:
    history = loop.checkpoints.restore(loop.state)
    if history is None:
        group.led(lambda: History().write(folder.metrics))
        loop.score(history := History())
        if group.led(lambda: folder.has(VERSION_1_CHECKPOINT)):
            saved = folder.load(VERSION_1_CHECKPOINT)
            history.windows = restore_training_of_version_1(saved, rated)
            loop.score(history)
        return history
    group.led(partial(history.write, folder.metrics))
    if not group.led(loop.keeper.at(history.best_windows).is_whole):
        history.best_windows, history.best_kl = 0, history.points[0]["held_out_kl"]
    return history
