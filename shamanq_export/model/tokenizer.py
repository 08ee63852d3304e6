"""Load a model's tokenizer, and turn it into the files that a packed model carries."""

import json
import sys
import tempfile
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from transformers import AutoTokenizer

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_runtime.loading import tokenizer_of_assets

from .origin import (
    Model,
    Origin,
    Tokenizer,
    base_and_adapter,
    loading_errors_explained,
    optional_json,
)

VOCABULARY_FILES = "tokenizer.json", "tokenizer.model", "vocab.json", "merges.txt", "vocab.txt"
# Chat templates that print the date are given this one, so that a text is the same on any day.
TEMPLATE_DATE = datetime(2026, 1, 15, 12)
_DATE_CODES = [f"%{letter}" for letter in "aAbBcdHIjmMpSUwWxXyYzZ"]
if sys.platform != "win32":
    _DATE_CODES += ["%-d", "%-m", "%-H", "%-I", "%e", "%D", "%F", "%T"]

_ASSETS = "tokenizer_config.json", "chat_template.jinja", "additional_chat_templates/*.jinja"
_LOCAL_KEY_ENDINGS = "_file", "name_or_path", "is_local", "local_files_only", "auto_map"


def has_tokenizer(folder: Path) -> bool:
    return any((folder / name).exists() for name in VOCABULARY_FILES)


def tokenizer_origin(origin: Origin) -> Origin:
    """Return where a model's tokenizer is. An adapter that brings none has its base model's."""
    base, adapter = base_and_adapter(origin)
    return base if adapter and not has_tokenizer(adapter) else origin


def load_tokenizer(origin: Origin) -> Tokenizer:
    origin = tokenizer_origin(origin)
    with loading_errors_explained(origin.name, "tokenizer"):
        tokenizer: Tokenizer = AutoTokenizer.from_pretrained(origin.name, **origin.options())
    # With no tokenizer files, transformers makes up one that holds only special tokens.
    is_fast = hasattr(tokenizer, "backend_tokenizer")
    if not is_fast or len(tokenizer) <= len(tokenizer.all_special_ids):
        raise ShamanQError(
            f"{origin.name} has no usable tokenizer. Add its tokenizer.json to the folder."
        )
    if not tokenizer.chat_template:
        # A multimodal model may keep its template with its processor.
        tokenizer.chat_template = optional_json(origin, "chat_template.json").get("chat_template")
    return tokenizer


def tokenizer_from(assets: Mapping[str, str]) -> Tokenizer:
    """Load the tokenizer that a packed file holds."""
    with loading_errors_explained("the packed file", "tokenizer"):
        return tokenizer_of_assets(assets)


def with_date(tokenizer: Tokenizer, date: datetime) -> Tokenizer:
    """Have the tokenizer's chat templates take `date` for the present."""
    # transformers passes no function to a template, so a macro takes the place of its own.
    filters = "".join(f" | replace({code!r}, {date.strftime(code)!r})" for code in _DATE_CODES)
    macro = f"{{% macro strftime_now(pattern) %}}{{{{ pattern{filters} }}}}{{% endmacro %}}\n"
    apply_template = tokenizer.apply_chat_template

    def apply_with_date(messages: Any, tools: Any = None, **options: Any) -> Any:
        template = tokenizer.get_chat_template(tools=tools)
        dated = macro + template if "strftime_now" in template else template
        return apply_template(messages, tools=tools, chat_template=dated, **options)

    tokenizer.apply_chat_template = apply_with_date
    return tokenizer


def check_tokenizer(origin: Origin, tokenizer: Tokenizer) -> None:
    if tokenizer.split_special_tokens:
        raise ShamanQError(
            f"The tokenizer config of {origin.name} sets split_special_tokens, which shamanq-run "
            "cannot honour. Quantize a copy of the folder whose tokenizer_config.json lacks that."
        )


def tokenizer_assets(tokenizer: Tokenizer) -> dict[str, str]:
    """Return the text of each of the tokenizer's files, with no local path in it."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            tokenizer.save_pretrained(folder)
            assets = {
                path.relative_to(folder).as_posix(): path.read_text("utf-8")
                for pattern in _ASSETS
                for path in sorted(Path(folder).glob(pattern))
            }
    except Exception as error:  # tokenizers reports a full disk as a bare Exception
        raise ShamanQError(
            f"Cannot write a temporary file: {first_line(error)}. "
            "Free some space, or set TMPDIR to another folder."
        ) from error
    assets["tokenizer.json"] = tokenizer.backend_tokenizer.to_str()
    settings = json.loads(assets["tokenizer_config.json"])
    kept = {key: value for key, value in settings.items() if not key.endswith(_LOCAL_KEY_ENDINGS)}
    assets["tokenizer_config.json"] = json.dumps(kept)
    return assets


def start_token(model: Model, tokenizer: Tokenizer) -> int:
    """Return the token that an unprompted text starts from."""
    rows = len(model.get_input_embeddings().weight)
    candidates = (tokenizer.bos_token_id, model.config.bos_token_id, tokenizer.eos_token_id, 0)
    return next(token for token in candidates if token is not None and token < rows)


def end_tokens(model: Model, tokenizer: Tokenizer) -> set[int]:
    """Return every token that ends a text or a turn."""
    configured = model.generation_config.eos_token_id
    if not isinstance(configured, list):
        configured = [configured]
    return {tokenizer.eos_token_id, *configured} - {None}
