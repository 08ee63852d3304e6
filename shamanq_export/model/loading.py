"""Load a model: as bare shapes, whole, or with its large weights left on disk."""

from contextlib import nullcontext

import torch
from transformers import AutoModelForCausalLM
from transformers.activations import NewGELUActivation

from shamanq_runtime.engines.torch.experts import open_experts

from . import checkpoint
from .deferred import deferring, load_into_memory
from .origin import (
    Config,
    Model,
    Origin,
    base_and_adapter,
    load_whole_config,
    loading_errors_explained,
)
from .structure import find_structure


def load_skeleton(config: Config, trusted: bool = False) -> Model:
    """Return the modules and their shapes, with no weights."""
    with loading_errors_explained(config.name_or_path, "config"), torch.device("meta"):
        return AutoModelForCausalLM.from_config(config, trust_remote_code=trusted)


def load_streamed(origin: Origin) -> Model:
    """Load a model whose layers, embedding and head stay on disk, and are read at each use."""
    model = load_model(origin, deferred=True)
    structure = find_structure(model)
    large = {
        model.get_submodule(name).weight for name in (*structure.layers, *structure.embeddings)
    }
    load_into_memory(model, skipped=large)
    return model


def load_model(origin: Origin, *, deferred: bool = False) -> Model:
    """Load a model on the host, in the checkpoint's own precision. `placement.place` readies it.

    `deferred` leaves the weights on disk, unless an adapter has to be merged into them.
    """
    config = load_whole_config(origin)
    base, adapter = base_and_adapter(origin)
    reading = deferring() if deferred and not adapter else nullcontext()
    with loading_errors_explained(origin.name, "weights"), reading:
        model = checkpoint.load_whole(base.name, config, base.options())
        if adapter:
            model = checkpoint.merge_adapter(model, adapter)
        if checkpoint.is_multimodal(config):
            model = checkpoint.text_model_of(model, checkpoint.text_config(config))
    head = model.get_output_embeddings()
    if getattr(model.config, "tie_word_embeddings", False) and head is not None:
        # A checkpoint may hold a head of its own, though its config says that it is tied.
        model.config.tie_word_embeddings = head.weight is model.get_input_embeddings().weight
    open_experts(model)
    model.eval().requires_grad_(False)
    _fuse_gelus(model)
    model.config.dtype = torch.float32
    _widen_constants(model)
    return model


def _fuse_gelus(model: Model) -> None:
    """torch computes the same function as transformers, in one pass over memory and not eight."""
    for name, module in list(model.named_modules()):
        if isinstance(module, NewGELUActivation):
            model.set_submodule(name, torch.nn.GELU(approximate="tanh"))


def _widen_constants(model: Model) -> None:
    """Recompute in FP32 what transformers computed in 16 bits, such as Gemma's embedding scale."""
    saved = model.state_dict()
    narrow = [
        name
        for name, buffer in model.named_buffers()
        if name not in saved and buffer.dtype in (torch.float16, torch.bfloat16)
    ]
    if not narrow:
        return
    wide = checkpoint.meta_model(model.config, trusted=True)  # its code has run once already
    for name in narrow:
        model.get_buffer(name).data = wide.get_buffer(name)
