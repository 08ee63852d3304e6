import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from shamanq_formats import ShamanQError
from shamanq_formats.dense import dense_layer, dense_table
from shamanq_formats.manifest import TABLE_BITS, Filter, Layer, Table
from shamanq_runtime.kernels.cpu.runner import Runner, bind_linear, bind_table, lookup
from shamanq_runtime.machine import usable_threads
from shamanq_runtime.machine.linux import container_quota, fast_cores, total_memory
from tests.tiny import filtered_layer, flat_table, relative_error
from tools.synthetic_model import filtered_table, grid_table, random_parts

LAYERS = [
    Layer(48, 100, 32, True),
    Layer(576, 576, 256),
    Layer(1, 1, 1),
    Layer(1031, 2077, 609, True),
    Layer(333, 700, 3 * 90, True, stages=3),
    filtered_layer(1031, 2077, [5, 24, 7, 10, 13, 8, 11, 18, 9], True),
    filtered_layer(1, 1, [5]),
    filtered_layer(90, 200, [11], rotation=64),
    filtered_layer(224, 96, [6, 15], True, rotation=32),
]


def layer_case(layer, tokens):
    random = np.random.default_rng(0)
    return random_parts(layer, random), random.standard_normal((tokens, layer.columns), np.float32)


@pytest.mark.parametrize("layer", LAYERS, ids=str)
@pytest.mark.parametrize("tokens", [1, 3, 5, 17, 129])
def test_layer_equals_the_dense_product(instruction_set, layer, tokens):
    parts, x = layer_case(layer, tokens)
    runner = Runner()
    wanted = x.astype(np.float64) @ dense_layer(layer, parts).T + parts.get("bias", 0)
    assert runner.instruction_set == instruction_set
    assert relative_error(runner.apply(bind_linear(layer, parts), x), wanted) < 5e-4


def test_the_longest_filter_at_the_lowest_and_highest_rates(instruction_set):
    stored = Filter((32, 1, 1), 128, 32, "taps:long")  # the last circle is shorter than its filter
    layer, random = Layer(280, 70, 0, stages=0, filter=stored), np.random.default_rng(1)
    parts, x = layer_case(layer, 70)
    parts["taps"] = random.standard_normal((32, 4, 32), np.float32)
    found = Runner().apply(bind_linear(layer, parts), x)
    assert relative_error(found, x @ dense_layer(layer, parts).T) < 5e-4


def test_one_huge_activation_does_not_drown_the_rest(instruction_set):
    layer = Layer(512, 1024, 256)
    parts, x = layer_case(layer, 1)
    weight, rest = dense_layer(layer, parts), x.copy()
    x[0, 77], rest[0, 77] = 1000, 0
    error = Runner().apply(bind_linear(layer, parts), x) - x @ weight.T
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(rest @ weight.T)


@pytest.mark.parametrize("size", [0, 1e-25, 1e20])
def test_any_magnitude(instruction_set, size):
    parts, x = layer_case(LAYERS[1], 2)
    found = Runner().apply(bind_linear(LAYERS[1], parts), x * size)
    np.testing.assert_allclose(found, size * x @ dense_layer(LAYERS[1], parts).T, atol=3e-3 * size)


def test_nan_is_not_hidden(instruction_set):
    parts, x = layer_case(LAYERS[1], 2)
    x[0, 5] = np.nan
    y = Runner().apply(bind_linear(LAYERS[1], parts), x)
    assert np.isnan(y[0]).all() and np.isfinite(y[1]).all()


@pytest.mark.parametrize("bits", TABLE_BITS)
@pytest.mark.parametrize("shape", [(50257, 40), (333, 577)])
@pytest.mark.parametrize("kind", [flat_table, grid_table, filtered_table])
def test_table_as_head_and_lookup(instruction_set, kind, bits, shape):
    table = kind(Table(*shape), bits)
    parts, x = layer_case(table, 6)
    dense, bound = dense_table(table, parts), bind_table(table, parts)
    ids = np.array([*range(99), table.rows - 1, *parts.get("frequent_ids", [])])
    assert relative_error(Runner().apply(bound, x), x @ dense.T) < 5e-4
    np.testing.assert_allclose(lookup(bound, ids), dense[ids], atol=1e-6)


def test_bfloat_table(instruction_set):
    weight = np.random.default_rng(0).standard_normal((70, 50), np.float32)
    bits = (weight.view(np.uint32) >> 16).astype(np.uint16)
    bound = bind_table(Table(70, 50), {"weight": bits})
    np.testing.assert_allclose(lookup(bound, np.arange(70)), weight, rtol=2**-7)
    assert relative_error(Runner().apply(bound, weight[:5]), weight[:5] @ weight.T) < 2**-7


def test_no_read_past_the_table():
    table = grid_table(Table(64, 32), 4)
    with pytest.raises(ShamanQError, match="outside"):
        lookup(bind_table(table, layer_case(table, 1)[0]), np.array([64]))


@pytest.mark.parametrize("layer", [LAYERS[3], LAYERS[5]], ids=["factors", "filtered"])
def test_results_do_not_depend_on_threads_batch_or_callers(instruction_set, layer):
    parts, x = layer_case(layer, 9)
    bound, shared = bind_linear(layer, parts), Runner(7, oversubscribe=True)
    rows = [None] * len(x)
    callers = [
        threading.Thread(target=lambda i=i: rows.__setitem__(i, shared.apply(bound, x[i])))
        for i in range(len(x))
    ]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    np.testing.assert_array_equal(rows, Runner(1).apply(bound, x))


def test_a_missing_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("SHAMANQ_ISA", "vax")
    with pytest.raises(ShamanQError, match=r"runs only .*portable"):
        Runner()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_threads_follow_affinity():
    allowed = os.sched_getaffinity(0)
    assert usable_threads(10_000) <= len(allowed)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert Runner(8).threads == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize(
    ("member", "files", "quota"),
    [
        ("0::/", {"cpu.max": "100000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/a/b", {"a/cpu.max": "350000 100000", "a/b/cpu.max": "max 100000"}, 3),
        (
            "3:cpu,cpuacct:/",
            {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_container_quota(tmp_path, member, files, quota):
    write_files(tmp_path, {**files, "member": member})
    assert container_quota(tmp_path, tmp_path / "member") == quota


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")


def test_a_containers_memory_limit_counts(tmp_path):
    write_files(tmp_path, {"member": "0::/a/b", "a/memory.max": 1 << 20, "a/b/memory.max": "max"})
    assert total_memory(tmp_path, tmp_path / "member") == 1 << 20


def of_cpus(name, values):
    return {f"system/cpu/cpu{cpu}/{name}": value for cpu, value in enumerate(values)}


HYBRID = of_cpus("topology/thread_siblings_list", ["0-1", "0-1", "2-3", "2-3", 4, 5, 6, 7])


@pytest.mark.parametrize(
    ("files", "cpus", "cores"),
    [
        ({}, range(8), 8),
        (HYBRID, range(8), 6),
        (HYBRID | {"cpu_core/cpus": "0-3"}, range(8), 2),
        (HYBRID | {"cpu_core/cpus": "0-3"}, range(5, 8), 3),
        (of_cpus("cpu_capacity", [400] * 4 + [870] * 3 + [1024]), range(8), 4),
    ],
)
def test_the_default_threads_are_the_fast_physical_cores(tmp_path, files, cpus, cores):
    write_files(tmp_path, files)
    assert fast_cores(set(cpus), tmp_path) == cores


@pytest.mark.skipif(
    not Path("/proc/self/task").is_dir() or usable_threads() < 2, reason="needs Linux and two CPUs"
)
def test_idle_workers_sleep_and_end_with_their_runner():

    before = set(Path("/proc/self/task").iterdir())
    runner = Runner(2)
    (worker,) = set(Path("/proc/self/task").iterdir()) - before
    parts, x = layer_case(LAYERS[3], 9)
    runner.apply(bind_linear(LAYERS[3], parts), x)
    assert eventually(lambda: (worker / "stat").read_text().rpartition(")")[2].split()[0] == "S")
    del runner
    assert eventually(lambda: not worker.exists())


def eventually(condition):
    for _ in range(1000):
        if condition():
            return True
        time.sleep(0.01)
    return False
