"""Train a small dense model, a mixture and a hybrid on TEXT, quantize them alike, and compare.

Random weights cannot show a bad fit, and these take minutes. All train down to the same loss: in
equal steps the hybrid learns far more, and so has far more to lose. --folder keeps what is done.
"""

from pathlib import Path
from statistics import fmean
from typing import Any

import click
import torch
from tokenizers import ByteLevelBPETokenizer
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

import shamanq_export
from shamanq_export.distill.optimizer import cosine_decay
from shamanq_export.model.origin import silence_transformers

_VOCABULARY, _LENGTH, _BATCH, _RATE = 1024, 64, 16, 1.5e-3
_RAMP, _SMOOTHING, _MOST_STEPS = 100, 20, 10_000  # steps
_COMMON: dict[str, Any] = {"vocab_size": _VOCABULARY, "hidden_size": 192, "intermediate_size": 384}
_COMMON |= {"num_hidden_layers": 2, "num_attention_heads": 4, "num_key_value_heads": 4}
_COMMON |= {"head_dim": 48, "tie_word_embeddings": True}
_COMMON |= {"initializer_range": 0.005}  # at the usual 0.02, brief training leaves mostly noise
FAMILIES: dict[str, dict[str, Any]] = {
    "qwen3": {},
    "qwen3_moe": {
        "num_experts": 8,
        "num_experts_per_tok": 2,
        "moe_intermediate_size": 192,
        "norm_topk_prob": True,
    },
    "qwen3_5_text": {
        "layer_types": ["linear_attention", "full_attention"],
        **{f"linear_num_{kind}_heads": 4 for kind in ("key", "value")},
        **{f"linear_{kind}_head_dim": 48 for kind in ("key", "value")},
    },
}
_RECIPE: dict[str, Any] = {"samples": 256, "seq_len": _LENGTH, "tokens": "32k", "distill_batch": 4}
_RECIPE |= dict.fromkeys(("curvature_samples", "fresh_samples", "block_samples"), 128)


def trained(family: str, ids: Tensor, target_loss: float) -> Any:
    torch.manual_seed(0)
    config = AutoConfig.for_model(family, **_COMMON | FAMILIES[family])
    model = AutoModelForCausalLM.from_config(config)
    optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.95), fused=True)
    balances = {"output_router_logits": True} if "moe" in family else {}

    def step(rate: float) -> float:
        batch = ids[torch.randint(len(ids) - _LENGTH, (_BATCH, 1)) + torch.arange(_LENGTH)]
        loss = model(input_ids=batch, labels=batch, use_cache=False, **balances).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
        optimizer.zero_grad()
        return float(loss.detach())

    losses = [step(_RATE * (index + 1) / _RAMP) for index in range(_RAMP)]
    while fmean(losses[-_SMOOTHING:]) > target_loss:
        if len(losses) == _MOST_STEPS:
            raise click.ClickException(f"{family} does not get down to a loss of {target_loss}.")
        losses.append(step(_RATE))
    for index in range(_RAMP):
        step(_RATE * cosine_decay(index, _RAMP))
    return model


@click.command(help=__doc__)
@click.argument("text", type=click.Path(exists=True, path_type=Path))
@click.option("--test", "test_text", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--folder", type=Path, required=True)
@click.option("--loss", default=3.7, show_default=True, help="Each teacher trains down to this.")
def main(text: Path, test_text: Path, folder: Path, loss: float) -> None:
    silence_transformers()
    backend = ByteLevelBPETokenizer()
    backend.train([str(text)], vocab_size=_VOCABULARY, show_progress=False)
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend._tokenizer)
    ids, kls = torch.tensor(tokenizer.encode(text.read_text("utf-8"))), []
    click.echo(
        "| family | teacher's perplexity | bpw | KL | of the dense model's |\n" + "|---" * 5 + "|"
    )
    for family in FAMILIES:
        teacher, run, file = (folder / f"{family}{end}" for end in ("", "-run", ".sqpk"))
        if not teacher.exists():
            trained(family, ids, loss).save_pretrained(teacher)
            tokenizer.save_pretrained(teacher)
        shamanq_export.quantize(teacher, run, calibration=text, **_RECIPE)
        bpw = shamanq_export.pack(run, file, table_bits=16).bpw
        found = shamanq_export.verify(
            file, teacher=teacher, text=test_text, seq_len=_LENGTH, windows=256
        )
        kls.append(found.kl)
        cells = (
            f"{found.teacher_perplexity:.1f} | {bpw:.2f} | {found.kl:.3f} | {found.kl / kls[0]:.2f}"
        )
        click.echo(f"| {family} | {cells} |")


if __name__ == "__main__":
    main()
