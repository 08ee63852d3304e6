"""A run holds one block of the teacher at a time, and loses nothing wherever it stops."""

import errno
import itertools
import weakref

from shamanq_export import quantize
from shamanq_export.config import affordable
from shamanq_export.data import synthetic
from shamanq_export.model import deferred
from shamanq_export.run.folder import RunFolder
from shamanq_formats import ShamanQError
from tests import tiny
from tests.export.steering import fail_at_a_write, serve_data_sets

UNTRAINED = dict(samples=2, seq_len=16, held_out_samples=1, precision="fp32")


def test_no_more_than_a_block_of_the_checkpoint_is_ever_in_memory(tmp_path, text_file, monkeypatch):
    model, alive, peaks = tiny.model_of("llama", num_hidden_layers=6), {}, []
    read = deferred._Slice.__init__

    def watched(self, stored, get):
        def noted():
            tensor, key = get(), object()
            alive[key] = tensor.numel() * (tensor.ndim > 1 and len(tensor) != tiny.VOCABULARY)
            weakref.finalize(tensor.untyped_storage(), alive.pop, key)
            peaks.append(sum(alive.values()))
            return tensor

        read(self, stored, noted)

    monkeypatch.setattr(deferred._Slice, "__init__", watched)
    teacher = tiny.save_teacher(tmp_path / "teacher", model)
    quantize(teacher, tmp_path / "run", bits=3, calibration=text_file, **UNTRAINED)
    block = sum(p.numel() for p in model.model.layers[0].parameters() if p.ndim > 1)
    assert max(peaks) == block


def test_a_full_disk_at_any_write_loses_nothing_and_no_text_is_written_twice(tmp_path, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    teacher = tiny.save_teacher(tmp_path / "teacher", tiny.model_of("gpt2", n_layer=1))
    settings, batches = dict(size="135kB", calibration="self", **UNTRAINED), []
    write = synthetic.TextWriter._write_batch
    monkeypatch.setattr(synthetic, "_MOST_ROWS", 1)
    monkeypatch.setattr(
        synthetic.TextWriter, "_write_batch", lambda *a: (batches.append(1), write(*a))[1]
    )
    quantize(teacher, tmp_path / "whole", **settings)
    needed, batches[:] = len(batches), []
    for stops in itertools.count():
        with monkeypatch.context() as patch:
            fail_at_a_write(patch, 1, full)
            try:
                quantize(teacher, tmp_path / "cut", **settings)
                break
            except ShamanQError as error:
                assert "No space left" in str(error) and stops < 30
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")
    assert stops > 12 and needed == 5 and len(batches) < 2 * needed


def test_a_run_keeps_what_it_did_without_on_a_machine_that_could_afford_it(
    teacher, tmp_path, monkeypatch, caplog
):
    serve_data_sets(monkeypatch)
    settings = UNTRAINED | dict(bits=1.5, admm_iterations=2, block_epochs=0, curvature_passes=1)
    with monkeypatch.context() as patch:
        patch.setattr(affordable, "_LONGEST_TRAINING_SECONDS", 1e-6)
        patch.setattr(affordable, "_WRITING_SECONDS", -1e9)
        first = quantize(teacher, tmp_path, **settings)
    assert first.trained_tokens == 0 and "the run does without it" in caplog.text
    assert "self" not in RunFolder(tmp_path).load_record().sources
    again = quantize(teacher, tmp_path, **settings)
    assert (again.recipe, again.held_out_kl) == (first.recipe, first.held_out_kl)
