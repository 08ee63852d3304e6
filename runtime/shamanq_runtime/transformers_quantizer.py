"""Import this, and transformers' `from_pretrained` opens what `load_transformers` saved.

A saved folder holds the .sqpk file as one tensor of bytes, so its checksums still hold.
"""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from shamanq_formats.reader import PackedFile, read_bytes

from .engines.selection import trusted_backend
from .engines.torch.building import build_model, kernels_for

__all__: list[str] = []

_METHOD = "shamanq"
_FILE = "sqpk"


@register_quantization_config(_METHOD)
class _Config(QuantizationConfigMixin):
    def __init__(self, file_bytes: int, **_: Any) -> None:
        self.quant_method: Any = _METHOD
        self.file_bytes = file_bytes


@register_quantizer(_METHOD)
class _Quantizer(HfQuantizer):
    requires_calibration = True
    file: PackedFile

    @property
    def is_trainable(self) -> bool:
        return False

    def is_serializable(self) -> bool:
        return True

    def get_state_dict_and_metadata(self, model: Any) -> tuple[dict[str, Any], dict[str, str]]:
        # With no quantizer, transformers would warn and make up random weights. The empty table
        # makes it fail instead.
        embedding = f"{next(iter(self.file.manifest.tables))}.weight"
        data = torch.from_numpy(np.frombuffer(self.file.data, np.uint8))
        return {_FILE: data, embedding: torch.zeros(0)}, {}

    def _process_model_before_weight_loading(self, model: Any, **_: Any) -> None:
        """Strip the model down to one parameter, into which transformers loads the file's bytes."""
        model._modules.clear()
        model.all_tied_weights_keys = {}
        model._keys_to_ignore_on_load_unexpected = {r"\.weight$"}
        size = model.config.quantization_config.file_bytes
        empty = torch.empty(size, dtype=torch.uint8)
        model.register_parameter(_FILE, torch.nn.Parameter(empty, requires_grad=False))

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> Any:
        file = read_bytes(model._parameters.pop(_FILE).cpu().numpy().data, model.name_or_path)
        built = build_model(file, kernels_for(trusted_backend("auto"), None))
        model._modules.update(built._modules)
        model.config = built.config
        return make_savable(model, file)


def make_savable(model: Any, file: PackedFile) -> Any:
    model.config.quantization_config = _Config(file.size)
    model.hf_quantizer = _Quantizer(model.config.quantization_config)
    model.hf_quantizer.file = file
    model.save_pretrained = functools.partial(_save_with_tokenizer, model)
    return model


def _save_with_tokenizer(
    model: Any, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any
) -> None:
    for name, text in model.hf_quantizer.file.assets.items():
        if not (path := Path(save_directory, name)).exists():  # the user may have saved their own
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")
    type(model).save_pretrained(model, save_directory, *args, **kwargs)
