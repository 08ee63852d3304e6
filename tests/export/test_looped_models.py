"""Inkling, whose blocks run several times and read the outputs of many others."""

from collections import defaultdict
from functools import partial

import pytest
import torch

from shamanq_export import pack, quantize
from shamanq_export.model.blocks import BlockRunner
from shamanq_export.model.hooks import watching_gradients
from shamanq_export.model.loading import load_model
from shamanq_export.model.origin import Origin
from shamanq_export.model.placement import place
from shamanq_export.model.structure import find_structure
from shamanq_export.model.tracing import final_hidden
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.selection import open_engine
from tests import tiny
from tools.walk_families import save_tiny_model

IDS = tiny.some_ids(20)


@pytest.fixture(scope="module")
def looped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("looped")
    with torch.no_grad():
        save_tiny_model("inkling2_loop_text", folder)
    return folder


def test_turn_by_turn_every_layer_gets_the_gradients_of_one_whole_pass(looped, tmp_path):
    model = load_model(Origin(str(looped)))
    structure = find_structure(model)
    place(model, structure.blocks, torch.device("cpu"))
    runner = BlockRunner(model, structure, len(IDS))
    whole, by_turn = defaultdict(list), defaultdict(list)

    def watchers(seen):
        def watch(name, x, delta, *_counts):
            seen[name].append(delta.T @ x)

        return {name: partial(watch, name) for name in structure.layers}

    def loss_backward(hidden):
        hidden.sin().sum().backward()

    with watching_gradients(model, watchers(whole)):
        loss_backward(final_hidden(model, torch.tensor(IDS)))
    with torch.no_grad():
        stream = runner.reversible_stream(torch.tensor([IDS]), tmp_path)
        stream.embed([0])
        for block in runner.turns:
            stream.advance(block, [0])
        stream.backward_from_loss(0, loss_backward)
        with watching_gradients(model, watchers(by_turn)):
            for block in reversed(runner.turns):
                stream.backward(block, 0)
    assert len(runner.turns) > len(runner.blocks) and whole.keys() == structure.layers.keys()
    torch.testing.assert_close(dict(by_turn), dict(whole), atol=1e-3, rtol=1e-3)


def test_from_quantize_to_stock_logits(looped, text_file, tmp_path):
    settings = tiny.FILTERED | dict(bits=7, table_bits=7, samples=2)
    run = quantize(looped, tmp_path / "run", calibration=text_file, **settings)
    pack(tmp_path / "run", path := tmp_path / "m.sqpk")
    wanted = tiny.stock_model(path)(torch.tensor([IDS])).logits[0].numpy()
    cursor = Cursor(open_engine(read(path), "cpu", None, 32))
    found = [*cursor.forward(IDS[:17], 0, 17)]
    found += [cursor.forward([IDS[at]], at)[0] for at in range(17, len(IDS))]
    assert tiny.relative_error(found, wanted) < tiny.CPU_ERROR and run.held_out_kl < 0.05


def test_factors_are_refused_by_the_dry_run(looped):
    with pytest.raises(ShamanQError, match="only be filtered signs"):
        quantize(looped, dry_run=True, bits=2, form="factors")
