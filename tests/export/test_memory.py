from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoConfig

from shamanq_export import pack, planning, quantize, verify
from shamanq_runtime.engines.native.engine import NativeEngine
from tests import tiny

QWEN3_SMALL = dict(
    hidden_size=1024,
    intermediate_size=3072,
    num_hidden_layers=28,
    num_attention_heads=16,
    num_key_value_heads=8,
    tie_word_embeddings=True,
    dtype="bfloat16",
)


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gpt2", dict(distill_sign_rate=0)),
        ("qwen3", dict(refreshes=1, ranks="measured", probe_iterations=2)),
    ],
)
def test_one_block_and_one_layers_curvature_at_a_time_give_the_same_bits(
    tmp_path, monkeypatch, family, settings
):
    teacher = tiny.save_teacher(tmp_path / "teacher", tiny.model_of(family).bfloat16())
    settings = tiny.FAST | settings | dict(samples=2)
    quantize(teacher, tmp_path / "roomy", **settings)
    make_plan = planning.make_plan
    monkeypatch.setattr(
        planning,
        "make_plan",
        lambda *given: replace(make_plan(*given), offloaded=True, statistics_budget=0),
    )
    quantize(teacher, tmp_path / "tight", **settings)
    tiny.assert_same_tensors(tmp_path / "roomy", tmp_path / "tight")


def test_the_plan_shrinks_to_the_cap_and_then_refuses(export, tmp_path, caplog):
    AutoConfig.for_model("qwen3", **QWEN3_SMALL).save_pretrained(tmp_path)
    roomy, tight = (quantize(tmp_path, dry_run=True, max_memory=cap) for cap in ("80GB", "6GB"))
    assert tight.estimated_memory_bytes <= 6e9 < roomy.estimated_memory_bytes <= 80e9
    assert roomy.recipe["distill_sign_rate"] > 0 == tight.recipe["distill_sign_rate"]
    assert "only the scales" in caplog.text
    refusal = export("quantize", tmp_path, "-o", tmp_path / "run", "--max-memory", "1GB", status=1)
    assert "may use 1.0 GB" in refusal.stderr and not (tmp_path / "run").exists()


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def test_no_step_holds_all_the_logits_of_a_huge_vocabulary(tmp_path, text_file, monkeypatch):
    vocabulary, tokens = 256_000, 2048
    shape = dict(vocab_size=vocabulary, n_positions=tokens, n_embd=32, n_layer=1, n_head=1)
    teacher = tiny.save_teacher(tmp_path / "teacher", tiny.model_of("gpt2", **shape))
    settings = dict(bits=3, samples=1, seq_len=tokens, block_epochs=0, distill_vocabulary=0)
    scored, forward = [], NativeEngine.forward
    monkeypatch.setattr(
        NativeEngine, "forward", lambda *given: (scored.append(given[3]), forward(*given))[1]
    )
    with LargestTensor() as largest:
        quantize(teacher, tmp_path / "run", calibration=text_file, **tiny.FAST | settings)
        pack(tmp_path / "run", tmp_path / "m.sqpk", table_bits=16)
        found = verify(tmp_path / "m.sqpk", teacher=teacher, text=text_file, windows=1)
    assert found.tokens == sum(scored) == tokens - 1
    assert vocabulary < largest.elements <= vocabulary * tokens / 16
    assert max(scored) <= tokens / 16
