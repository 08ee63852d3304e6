"""The C code with warnings as errors: under sanitizers, on Arm, and on older x86 processors."""

import ctypes
import os
import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from shamanq_formats.reader import read
from shamanq_runtime.engines.native.binding import BoundModel
from shamanq_runtime.engines.native.engine import architecture_of
from shamanq_runtime.kernels.cpu import abi
from shamanq_runtime.kernels.cpu.runner import instruction_sets
from tests import tiny

SOURCES = Path(abi.__file__).parent
SCORED = 7  # the driver writes the logits of the last tokens
FLAGS = ["-std=gnu11", "-Wall", "-Wextra", "-Wshadow", "-Werror", "-ffp-contract=fast", "-pthread"]


def need(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{missing[0]} is not installed")


def build(folder, compiler, *flags):
    need(compiler)
    files = [Path(__file__).with_name("native_driver.c"), *SOURCES.glob("*.c")]
    jobs = [
        subprocess.Popen([compiler, *FLAGS, *flags, f"-I{SOURCES}", "-c", file], cwd=folder)
        for file in files
    ]
    assert not any([job.wait() for job in jobs])  # noqa: C419 - wait for every one
    subprocess.run(
        [compiler, *flags, *folder.glob("*.o"), "-o", folder / "driver", "-pthread", "-lm"],
        check=True,
    )
    return folder / "driver"


def pointers_in(kind, at=0):
    if issubclass(kind, ctypes.Structure):
        return [
            p
            for name, part in kind._fields_
            for p in pointers_in(part, at + getattr(kind, name).offset)
        ]
    if issubclass(kind, ctypes.Array):
        step = ctypes.sizeof(kind._type_)
        return [p for i in range(kind._length_) for p in pointers_in(kind._type_, at + i * step)]
    return [at] if issubclass(kind, ctypes.c_void_p | ctypes._Pointer) else []


def place_of(pointer, arrays):
    """The index of the array that a pointer leads into, and the offset in it."""
    offsets = [pointer - array.ctypes.data for array in arrays]
    inside = [index for index, array in enumerate(arrays) if 0 <= offsets[index] < array.nbytes]
    largest = max(inside, key=lambda index: arrays[index].nbytes)
    return largest, offsets[largest]


def image_of(path, ids):
    file = read(path)
    bound = BoundModel(file, architecture_of(file), len(ids))
    blocks = (abi.Block * bound.struct.block_count).from_address(
        ctypes.addressof(bound.struct.blocks.contents)
    )
    structs = [bound.struct, blocks]
    arrays = [
        ids,
        *(np.frombuffer(s, np.uint8) for s in structs),
        *file.tensors.values(),
        *bound._arrays,
    ]
    holders = {1: abi.Model, 2: type(blocks)}
    for index, array in enumerate(arrays):
        if array.dtype == np.dtype(abi.Filter):
            holders[index] = abi.Filter * len(array)
    links = []
    for holder, kind in holders.items():
        content = arrays[holder].tobytes()
        for offset in pointers_in(kind):
            if pointer := int.from_bytes(content[offset : offset + 8], "little"):
                links.append((holder, offset, *place_of(pointer, arrays)))
    parts = [np.uint64([len(ids), len(arrays)])]
    parts += [part for array in arrays for part in (np.uint64([array.nbytes]), array)]
    return b"".join(part.tobytes() for part in [*parts, np.uint64([len(links)]), np.uint64(links)])


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("images"), []
    odd = dict(
        hidden_size=330, intermediate_size=301, head_dim=22, num_hidden_layers=1, table_bits=16
    )
    long = dict(vocab_size=5000, max_position_embeddings=512, num_hidden_layers=1)
    shapes = [
        ("llama", odd, 84),
        ("qwen3", long | dict(stages=0), 300),
        ("gpt2", {}, 84),
        ("qwen3_5_moe_text", dict(stages=2, table_bits=3), 85),  # where no router is near a tie
        (
            "mixtral",
            dict(stages=0, hidden_size=168, intermediate_size=152) | long,
            85,
        ),
        ("gemma4_text", {}, 84),
        # Every expert is chosen, so that no rounding can change a choice.
        ("nemotron_h", dict(stages=0) | tiny.ALL_EXPERTS, 84),
        ("glm4_moe_lite", dict(stages=0) | tiny.ALL_EXPERTS, 84),
        ("gpt_oss", dict(stages=0, num_local_experts=2, num_experts_per_tok=2), 84),
        ("lfm2", dict(stages=0), 84),
        ("qwen2", {}, 84),
    ]
    for index, (family, changes, tokens) in enumerate(shapes):
        path = tiny.packed_file(folder / f"{index}.sqpk", family, **changes)
        ids = np.array(tiny.some_ids(tokens), np.int32)
        path.with_suffix(".image").write_bytes(image_of(path, ids))
        logits = tiny.stock_model(path)(torch.tensor(ids[None]).long()).logits[0].numpy()
        # The first has layers that are large enough for shortcuts, and Gemma's norms lift every
        # error. In the other two, the 8-bit cache alone costs 0.01.
        is_rough = changes is odd or family in ("gemma4_text", "mixtral", "glm4_moe_lite")
        tolerance = 0.02 if is_rough else 0.01
        found.append((path.with_suffix(".image"), logits[-SCORED:], tolerance))
    return found


def check(command, cases, wanted_sets):
    for image, wanted, tolerance in cases:
        output = image.with_suffix(".logits")
        assert subprocess.check_output([*command, image, output], text=True).split() == wanted_sets
        for found in np.fromfile(output, np.float32).reshape(len(wanted_sets), *wanted.shape):
            listed = np.isfinite(found[-1])
            assert tiny.relative_error(found[:-1], wanted[:-1]) < tolerance
            assert tiny.relative_error(found[-1, listed], wanted[-1, listed]) < 2 * tolerance
            assert listed[wanted[-1].argsort()[-4:]].all() and listed.all() == (len(listed) < 5000)


def test_under_the_thread_sanitizer(tmp_path, cases):
    driver = build(tmp_path, "cc", "-O1", "-fsanitize=thread")
    # Older sanitizers cannot start where a newer kernel spreads the addresses widely.
    fixed_addresses = ["setarch", "-R"]
    works = shutil.which("setarch") and not subprocess.call([*fixed_addresses, "true"])
    check([*(fixed_addresses if works else []), driver], cases[:2] + cases[3:5], instruction_sets())


def test_under_address_and_undefined_behaviour_sanitizers(tmp_path, cases):
    flags = "-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    check([build(tmp_path, "cc", *flags)], cases, instruction_sets())


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the other tests run NEON natively")
def test_neon(tmp_path, cases):
    need("qemu-aarch64")
    driver = build(tmp_path, "aarch64-linux-gnu-gcc", "-O3", "-static")
    check(["qemu-aarch64", driver], cases[:5], ["neon-dotprod", "neon", "portable"])
    check(["qemu-aarch64", "-cpu", "cortex-a72", driver], cases[-1:], ["neon", "portable"])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 compiler")
def test_older_processors_get_the_best_path_that_they_have(tmp_path, cases):
    need("qemu-x86_64")
    driver = build(tmp_path, "cc", "-O3")
    check(["qemu-x86_64", "-cpu", "Nehalem", driver], cases[2:3], ["portable"])
    check(["qemu-x86_64", "-cpu", "max,-avx512f", driver], cases[2:3], ["avx2", "portable"])
