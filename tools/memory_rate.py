"""How fast this machine's threads can read memory: the limit on decode."""

import ctypes
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

_SOURCE = """
#include <stddef.h>
#include <stdint.h>
uint64_t touch_every_line(const uint64_t *words, size_t count) {
    uint64_t sum = 0;
    for (size_t i = 0; i < count / 2; i += 8) {
        __builtin_prefetch(words + i + 256);
        __builtin_prefetch(words + count / 2 + i + 256);
        sum += words[i] + words[count / 2 + i];
    }
    return sum;
}
"""


def read_rate(threads: int, gigabytes: int = 1, rounds: int = 5) -> float:
    """Bytes a second, in the best round."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "read.so")
        command = ["cc", "-O2", "-shared", "-fPIC", "-x", "c", "-", "-o", str(built)]
        subprocess.run(command, input=_SOURCE, text=True, check=True)
        touch = ctypes.CDLL(str(built)).touch_every_line
    touch.argtypes = ctypes.c_void_p, ctypes.c_size_t
    words = np.ones((threads, (gigabytes << 27) // threads), np.uint64)
    times = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(rounds):
            started = time.perf_counter()
            list(pool.map(lambda part: touch(part.ctypes.data, len(part)), words))
            times.append(time.perf_counter() - started)
    return words.nbytes / min(times)
