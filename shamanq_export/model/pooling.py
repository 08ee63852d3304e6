"""Read and write the files in which sentence-transformers declares a model's pooling."""

import json
from pathlib import PurePosixPath
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_runtime.pooling import MODES, Pooling

from .origin import MODULES, Origin, loading_errors_explained, optional_file, optional_json

_TEXT_SETTINGS = "sentence_bert_config.json"
_PROMPTS = "config_sentence_transformers.json"
_POOLING_FOLDER = "1_Pooling"
# Older checkpoints have a flag for each mode.
_FLAGS = "cls_token", "max_tokens", "mean_tokens", "mean_sqrt_len_tokens", "weightedmean_tokens"
_MODE_BY_FLAG = dict(zip((*_FLAGS, "lasttoken"), MODES, strict=True))


def read_pooling(origin: Origin) -> Pooling | None:
    """Return None if the model declares none. Refuse one whose embeddings we would get wrong."""
    path = optional_file(origin, MODULES)
    if path is None:
        return None
    with loading_errors_explained(origin.name, MODULES):
        modules = json.loads(path.read_bytes())
        kinds = [module["type"].rpartition(".")[2] for module in modules]
        if kinds not in (["Transformer", "Pooling"], ["Transformer", "Pooling", "Normalize"]):
            raise _refusal(origin, f"the modules {', '.join(kinds)}")
        settings = optional_json(origin, str(PurePosixPath(modules[1]["path"], "config.json")))
        of_text = optional_json(origin, _TEXT_SETTINGS)
        prompts = optional_json(origin, _PROMPTS)
        default_prompt = prompts.get("default_prompt_name")
        pooling = Pooling(
            modes=_modes_of(settings),
            normalizes="Normalize" in kinds,
            most_tokens=of_text.get("max_seq_length"),
            prefix=prompts["prompts"][default_prompt] if default_prompt else "",
        )
    if not settings:
        raise _refusal(origin, "a Pooling module with no config.json")
    if unknown := set(pooling.modes) - set(MODES):
        raise _refusal(origin, f"the pooling mode {min(unknown)}")
    if of_text.get("do_lower_case"):
        raise _refusal(origin, "do_lower_case")
    if pooling.prefix and not settings.get("include_prompt", True):
        raise _refusal(origin, "a default prompt that is left out of the pooling")
    return pooling


def pooling_files(pooling: Pooling, hidden_size: int) -> dict[str, str]:
    """Return the files with which sentence-transformers loads an unpacked model."""
    folders = {"Transformer": "", "Pooling": _POOLING_FOLDER}
    if pooling.normalizes:
        folders["Normalize"] = "2_Normalize"
    modules = [
        {"idx": i, "name": str(i), "path": path, "type": f"sentence_transformers.models.{kind}"}
        for i, (kind, path) in enumerate(folders.items())
    ]
    settings: dict[str, Any] = {"word_embedding_dimension": hidden_size}
    settings["pooling_mode"] = pooling.modes[0] if len(pooling.modes) == 1 else pooling.modes
    files: dict[str, Any] = {MODULES: modules, f"{_POOLING_FOLDER}/config.json": settings}
    if pooling.most_tokens:
        files[_TEXT_SETTINGS] = {"max_seq_length": pooling.most_tokens}
    if pooling.prefix:
        files[_PROMPTS] = {"prompts": {"default": pooling.prefix}, "default_prompt_name": "default"}
    return {name: json.dumps(content, indent=2) for name, content in files.items()}


def _modes_of(settings: dict[str, Any]) -> list[str]:
    if named := settings.get("pooling_mode"):
        return [named] if isinstance(named, str) else list(named)
    flagged = [mode for flag, mode in _MODE_BY_FLAG.items() if settings.get(f"pooling_mode_{flag}")]
    return flagged or ["mean"]


def _refusal(origin: Origin, what: str) -> ShamanQError:
    return ShamanQError(
        f"{origin.name} makes its embeddings with {what}, which is not supported. "
        "ShamAN-Q takes a decoder that is followed by Pooling, and at most by Normalize."
    )
