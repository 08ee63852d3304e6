import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import Qwen3Config

from shamanq_export.allocate import ranks
from shamanq_export.allocate.ranks import PowerLaw
from shamanq_export.model.shape import Shape
from shamanq_formats import ShamanQError

# hidden size, MLP size, blocks, heads; then the paper's bits a weight at 1.0, 0.8 and 0.55
QWEN3 = {
    "0.6B": ((1024, 3072, 28, 16), (0.973, 0.773, 0.527)),
    "1.7B": ((2048, 6144, 28, 16), (0.986, 0.783, 0.535)),
    "4B": ((2560, 9728, 36, 32), (0.986, 0.793, 0.544)),
    "8B": ((4096, 12288, 36, 32), (0.994, 0.794, 0.545)),
}


@pytest.mark.parametrize("size", QWEN3)
def test_a_dry_run_gives_the_papers_bits_a_weight(export, tmp_path, size):
    (hidden, inner, blocks, heads), wanted = QWEN3[size]
    Qwen3Config(
        hidden_size=hidden,
        intermediate_size=inner,
        num_hidden_layers=blocks,
        num_attention_heads=heads,
        num_key_value_heads=8,
    ).save_pretrained(tmp_path)
    for bits, bpw in zip((1.0, 0.8, 0.55), wanted, strict=True):
        arguments = "--dry-run", "--preset", "nanoquant", "--bits", bits, "--json"
        plan = json.loads(export("quantize", tmp_path, *arguments).stdout)
        assert round(plan["bpw"], 3) == bpw and len(plan["ranks"]) == 7 * blocks


def test_too_small_a_budget_gives_the_lowest_possible():
    shapes = {"a": Shape(768, 768), "b": Shape(3072, 768)}
    with pytest.raises(ShamanQError, match="lowest possible") as refusal:
        ranks.uniform_ranks(shapes, 0.05)
    lowest = float(re.findall(r"\d+\.\d+", str(refusal.value))[-1])
    assert lowest == 0.088 and ranks.uniform_ranks(shapes, lowest) == {"a": 32, "b": 32}


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.lists(
        st.tuples(st.integers(200, 3000), st.integers(200, 3000), st.floats(0.3, 3)),
        min_size=1,
        max_size=8,
    ),
    st.floats(0.5, 2),
)
def test_no_allocator_passes_the_uniform_bits(layers, budget):
    shapes = {str(i): Shape(rows, columns) for i, (rows, columns, _) in enumerate(layers)}
    priors = {str(i): prior for i, (_, _, prior) in enumerate(layers)}
    allowed = ranks.total_bits(shapes, ranks.uniform_ranks(shapes, budget))
    assert allowed <= budget * sum(shape.weights for shape in shapes.values()) + 1e-3
    laws = {name: PowerLaw(prior, 1.0) for name, prior in priors.items()}
    for found in (
        ranks.weighted_ranks(shapes, budget, priors),
        ranks.greedy_ranks(shapes, budget, laws),
    ):
        assert 0.75 * allowed <= ranks.total_bits(shapes, found) <= allowed
        assert all(rank >= 32 and rank % 32 == 0 for rank in found.values())


def test_greedy_steps_find_the_best_split():
    shapes = dict.fromkeys("ab", Shape(1024, 1024))
    laws = {"a": ranks.fit_power_law([100, 200, 400], [4e-2, 2e-2, 1e-2]), "b": PowerLaw(1.0, 1.0)}
    assert (laws["a"].level, laws["a"].exponent) == pytest.approx((4, 1))
    best = min(range(32, 960, 32), key=lambda rank: laws["a"](rank) + laws["b"](960 - rank))
    assert ranks.greedy_ranks(shapes, 1.0, laws) == {"a": best, "b": 960 - best}
