"""A student to train from a packed file, which holds signs but no latents."""

from contextlib import ExitStack
from functools import partial

from torch import Tensor, nn

from shamanq_formats.reader import PackedFile

from ..models.replay import final_hidden
from ..models.structure import Structure
from ..models.student import ends_state
from ..models.teacher import Model
from ..recipe.settings import Recipe
from ..runs.result import block_from_file, plain_tensors
from ..runs.students import StoredStudent
from ..runs.tensor_files import Tensors

_CENTRING_WINDOWS = 4


def student_from_file(
    file: PackedFile,
    teacher: Model,
    structure: Structure,
    samples: Tensor,
    recipe: Recipe,
    student: StoredStudent,
) -> None:
    """Write the parts that `student` lacks."""
    if student.is_whole():
        return
    centers = _mean_inputs(teacher, structure, samples) if recipe.center_inputs else {}
    for index in range(student.blocks):
        if not student.folder.has(student.block(index)):
            relative = recipe.rates == "relative"
            student.save_block(
                index, block_from_file(file, structure, index, centers, relative=relative)
            )
    plain = plain_tensors(file)
    student.folder.save(
        student.ends, {name: plain[name] for name in ends_state(teacher, structure)}
    )


def _mean_inputs(teacher: Model, structure: Structure, samples: Tensor) -> Tensors:
    """Of the layers that have a bias. Packing folded their centres into it."""
    means: Tensors = {}
    windows = samples[:_CENTRING_WINDOWS]

    def add(name: str, _: nn.Module, args: tuple[Tensor, ...]) -> None:
        means[name] = means.get(name, 0) + args[0].flatten(0, -2).float().mean(0).cpu() / len(
            windows
        )

    with ExitStack() as hooks:
        for name, layer in structure.layers.items():
            if layer.bias and not layer.experts:
                module = teacher.get_submodule(name)
                hooks.enter_context(module.register_forward_pre_hook(partial(add, name)))
        for ids in windows:
            final_hidden(teacher, ids)
    return means
