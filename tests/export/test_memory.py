import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from shamanq_export import pack, quantize, verify
from shamanq_runtime.engines.cursor import Cursor
from tests import tiny
from tests.export.steering import force_plan


@pytest.mark.parametrize(
    ("family", "settings", "fit", "training"),
    [
        ("gpt2", dict(varied_windows=2), dict(recompute=True), dict(recompute=True)),
        (
            "qwen3",
            dict(refreshes=1, ranks="measured", probe_iterations=2, tokens=200),
            dict(offload=True),
            dict(offload=True, teacher_offloaded=True),
        ),
        ("qwen3", dict(precision="bf16"), dict(offload=True), dict(offload=True)),
    ],
)
def test_every_placement_and_one_layers_curvature_at_a_time_give_the_same_bits(
    tmp_path, monkeypatch, family, settings, fit, training
):
    teacher = tiny.save_teacher(tmp_path / "teacher", tiny.model_of(family).bfloat16())
    settings = tiny.FAST | settings | dict(samples=2, distill_scale_rate=1e-3)
    quantize(teacher, tmp_path / "roomy", **settings)
    force_plan(monkeypatch, fit | dict(statistics_budget=0), training)
    quantize(teacher, tmp_path / "tight", **settings)
    tiny.assert_same_tensors(tmp_path / "roomy", tmp_path / "tight")


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def test_no_step_holds_all_the_logits_of_a_huge_vocabulary(tmp_path, text_file, monkeypatch):
    vocabulary, tokens = 128_000, 1024
    shape = dict(vocab_size=vocabulary, n_positions=tokens, n_embd=32, n_layer=1, n_head=1)
    teacher = tiny.save_teacher(tmp_path / "teacher", tiny.model_of("gpt2", **shape))
    settings = dict(bits=3, samples=1, seq_len=tokens, block_epochs=0, distill_vocabulary=0)
    scored, forward = [], Cursor.forward
    monkeypatch.setattr(
        Cursor, "forward", lambda *given: (scored.append(given[3]), forward(*given))[1]
    )
    with LargestTensor() as largest:
        quantize(teacher, tmp_path / "run", calibration=text_file, **tiny.FAST | settings)
        pack(tmp_path / "run", tmp_path / "m.sqpk", table_bits=16)
        found = verify(tmp_path / "m.sqpk", teacher=teacher, text=text_file, windows=1)
    assert found.tokens == sum(scored) / 2 == tokens - 1  # with and without the shortcuts
    assert vocabulary < largest.elements <= vocabulary * tokens / 4
    assert max(scored) <= tokens / 4
