"""Score a student that is not trained, a block at a time, so that no whole model is needed."""

import math
from dataclasses import replace

import torch
from torch import nn

from ..method.distill import mean_kl
from ..models.placement import place, visiting
from ..models.replay import Shared, after_blocks, capture_blocks, embed, find_head
from ..models.student import load_block, swap_tables
from ..models.teacher import Model
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.folder import HELD_OUT, RunFolder
from ..runs.students import StoredStudent
from ..runs.tables import student_tables
from .history import History
from .sharding import Placer


@torch.no_grad()
def score_fit(
    model: Model, placer: Placer, recipe: Recipe, folder: RunFolder, progress: Progress
) -> History:
    """Return the history of a run with no training. `model` is the teacher, and is used up."""
    structure, device, windows = placer.structure, placer.device, folder.load(HELD_OUT)["ids"]
    place(model, structure.blocks, device, placer.dtype, offloaded=True)
    blocks, head = capture_blocks(model, structure, windows[0]), find_head(model)
    student, relative = StoredStudent(folder, len(blocks)), recipe.rates == "relative"
    tables = [{n: model.get_submodule(n).weight for n in (*structure.tables, *structure.tied)}]
    tables.append(tables[0] | student_tables(structure, recipe, folder))
    states, shared = [], [[Shared() for _ in windows] for _ in tables]
    for own in tables:
        swap_tables(model, own)
        own |= {name: model.get_submodule(name).weight for name in own}  # now on the device
        states.append([embed(model, blocks[0], ids) for ids in windows])
    for block in progress.track(blocks, "Scoring the fit"):
        for side, own in enumerate(tables):
            swap_tables(model, own)
            if side:
                load_block(
                    model, block.name, student.load_block(block.index), device, relative=relative
                )
            with visiting(block.module):
                states[side] = [*map(block, states[side], windows, shared[side])]
        for name in structure.layers_of(block.index):
            model.set_submodule(name, nn.Identity())
    own_head, total = replace(head, weight=model.get_output_embeddings().weight), 0.0
    for ids, *ends in zip(windows, *states, strict=True):
        taught, learnt = (after_blocks(model, structure.blocks, ids, last) for last in ends)
        total += float(mean_kl(head, learnt, taught, own_head))
    kl = total / len(windows) if math.isfinite(total) else None
    history = History(best_kl=kl)
    history.write(folder.metrics)
    history.add_point(folder.metrics, 0, held_out_kl=kl)
    return history
