"""Take a tiny random model of every causal language model class in transformers through a run.

Each must be refused by the dry run, or give transformers' logits on its dequantized weights, in a
prefill and then token by token. Prints the table in docs/families.md. Give model TYPES for a few.
"""

import logging
import sys
import tempfile
import traceback
from collections import defaultdict
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from shamanq_export import pack, quantize
from shamanq_export.api.unpack import unpack
from shamanq_export.model.origin import silence_transformers
from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_formats.reader import read
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.selection import open_engine
from tools.synthetic_model import byte_tokenizer
from tools.tiny_configs import tiny_config

NATIVE, THROUGH_TRANSFORMERS = "runs on our engines", "runs through transformers, on our kernels"
REFUSED, UNTRIED, FAILS = (
    "is refused by the dry run",
    "not tried: no tiny model of it was made",
    "FAILS",
)

_RECIPE: dict[str, Any] = {"bits": 7, "table_bits": 7, "samples": 2, "seq_len": 16}
_RECIPE |= {"held_out_samples": 1, "precision": "fp32", "device": "cpu"}
_IDS, _PROMPT = list(b"A few plain words."), 14
_MOST_ERROR = 0.01  # of the worst token's logits, relative
_MOST_LOSS = 0.5  # of all logits, by the quantization
_MOST_PARAMETERS = 20_000_000


def save_tiny_model(model_type: str, folder: Path) -> None:
    config = tiny_config(model_type)
    with torch.device("meta"):
        parameters = AutoModelForCausalLM.from_config(config).num_parameters()
    if parameters > _MOST_PARAMETERS:
        raise ValueError(f"it still has {parameters:,} parameters")
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(config).eval()
    for parameter in model.parameters():  # or zeros and ones would hide what is left out
        parameter += 0.05 * torch.randn_like(parameter)
    model.save_pretrained(folder)
    tokenizer = byte_tokenizer(256)
    tokenizer.add_special_tokens(["<|end|>"])
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="<|end|>").save_pretrained(folder)


def outcome_of(model_type: str, folder: Path) -> tuple[str, str]:
    """Return what becomes of a model, and the details."""
    teacher, text = folder / "MODEL", folder / "text.txt"
    text.write_text(" ".join(str(n**3) for n in range(200)))
    try:
        save_tiny_model(model_type, teacher)
    except Exception as error:  # a config can be wrong in any way
        return _refusal_by_config(model_type, teacher) or (UNTRIED, first_line(error))
    try:
        try:
            plan = quantize(teacher, calibration=text, dry_run=True, **_RECIPE)
        except ShamanQError as refusal:
            return REFUSED, str(refusal)
        quantize(teacher, folder / "run", calibration=text, **_RECIPE)
        pack(folder / "run", folder / "model.sqpk")
        miss = _error_of(folder / "model.sqpk", teacher, folder / "dense")
    except Exception:
        return FAILS, traceback.format_exc(-6)
    kind = NATIVE if plan.native_engine else THROUGH_TRANSFORMERS
    return kind if miss < _MOST_ERROR else FAILS, f"its logits are off by {miss:.1e}"


def _refusal_by_config(model_type: str, folder: Path) -> tuple[str, str] | None:
    try:
        AutoConfig.for_model(model_type).save_pretrained(folder)
    except Exception:  # some have no defaults
        return None
    try:
        quantize(folder, dry_run=True, **_RECIPE)
    except ShamanQError as refusal:
        return REFUSED, str(refusal)
    return None


def _logits_of(folder: Path) -> Any:
    model = AutoModelForCausalLM.from_pretrained(folder).eval()
    return model(input_ids=torch.tensor([_IDS]), use_cache=False).logits[0].numpy()


def _error_of(path: Path, teacher: Path, dense: Path) -> float:
    unpack(file := read(path), dense)
    wanted, taught = _logits_of(dense), _logits_of(teacher)
    if not np.linalg.norm(wanted - taught) < _MOST_LOSS * np.linalg.norm(taught):
        raise ValueError("the dequantized model is not like its teacher")
    cursor = Cursor(open_engine(file, "cpu", None, len(_IDS), exact=True))
    parts = [cursor.forward(_IDS[:_PROMPT], 0, _PROMPT)]
    parts += [cursor.forward([_IDS[at]], at) for at in range(_PROMPT, len(_IDS))]
    misses = np.linalg.norm(np.concatenate(parts) - wanted, axis=1)
    return float((misses / np.linalg.norm(wanted, axis=1)).max())


@click.command(help=__doc__)
@click.argument("types", nargs=-1)
@torch.no_grad()
def main(types: tuple[str, ...]) -> None:
    silence_transformers()
    logging.disable(logging.WARNING)
    rows = defaultdict(list)
    for model_type in types or sorted(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES):
        with tempfile.TemporaryDirectory() as folder:
            outcome, details = outcome_of(model_type, Path(folder))
        click.echo(f"{model_type}: {outcome}: {details.replace(folder, '')}", err=True)
        rows[outcome].append(model_type)
    click.echo("| outcome | count | `model_type` |\n|---|---|---|")
    for outcome, names in sorted(rows.items(), reverse=True):
        click.echo(f"| {outcome} | {len(names)} | {', '.join(names)} |")
    sys.exit(FAILS in rows)


if __name__ == "__main__":
    main()
