"""The inner step of decode: a warp takes one tile's 32 rows and 128 columns against four tokens.

The operands lie as NVIDIA's integer `mma` wants them. Thread 4g + t of a warp holds

- four `words`: the rows 4g to 4g + 3, at the column bytes t, t + 4, t + 8 and t + 12;
- eight `inputs`, one for each bit of those column bytes: the low bytes of token g // 2 if g is
  even, and else its high bytes;
- and in the end, the sums of its rows for token t.

A bit is masked where it lies, so bit k counts 2^(k mod 4); the inputs were divided by as much.
"""

import triton
import triton.language as tl

TOKENS = tl.constexpr(4)
PORTABLE, SMALL_MMA, MMA = map(tl.constexpr, range(3))  # sm_75 has only the small one


def _assembly(rows_at_once: int) -> str:
    """$0-$3 sums, $4-$7 words, $8-$15 inputs"""
    lines = [".reg .b32 half<4>, row<4>, bits<8>, low<4>, high<4>;"]
    # Transpose the bytes, so that each register holds one row.
    for at, pick in enumerate((0x5140, 0x7362) * 2):
        lines.append(f"prmt.b32 half{at}, ${4 + at // 2 * 2}, ${5 + at // 2 * 2}, {pick:#x};")
    for row, pick in enumerate((0x5410, 0x7632) * 2):
        lines.append(f"prmt.b32 row{row}, half{row // 2}, half{row // 2 + 2}, {pick:#x};")
        lines += [f"mov.b32 low{row}, 0;", f"mov.b32 high{row}, 0;"]
    for bit in range(0, 8, rows_at_once):
        bits = range(bit, bit + rows_at_once)
        lines += [f"shr.u32 row{row}, row{row}, 4;" for row in range(4) if bit == 4]
        for first in range(0, 4, rows_at_once):
            rows = range(first, first + rows_at_once)
            masks = [(row, 0x01010101 << k % 4) for k in bits for row in rows]
            lines += [f"and.b32 bits{i}, row{row}, {m:#x};" for i, (row, m) in enumerate(masks)]
            sums = ", ".join(f"low{row}, high{row}" for row in rows)
            signs = ", ".join(f"bits{i}" for i in range(len(masks)))
            inputs = ", ".join(f"${8 + k}" for k in bits)
            shape = f"m{8 * rows_at_once}n8k{16 * rows_at_once}"
            operands = ", ".join(f"{{{group}}}" for group in (sums, signs, inputs, sums))
            lines.append(f"mma.sync.aligned.{shape}.row.col.s32.s8.s8.s32 {operands};")
    lines += [f"mad.lo.s32 ${row}, high{row}, 256, low{row};" for row in range(4)]
    return "\n".join(["{", *lines, "}"])


SMALL_ASSEMBLY = tl.constexpr(_assembly(1))
ASSEMBLY = tl.constexpr(_assembly(2))
_CONSTRAINTS = tl.constexpr(",".join(["=r"] * 4 + ["r"] * 12))


@triton.jit
def sum_set_bits(words: tl.tuple, inputs: tl.tuple, method: tl.constexpr) -> tl.tuple:
    """For each of a thread's four rows, sum its token's inputs whose bit is set."""
    if method == PORTABLE:
        a, b, c, d = _by_dot(words, inputs)
    else:
        a, b, c, d = tl.inline_asm_elementwise(
            ASSEMBLY if method == MMA else SMALL_ASSEMBLY,
            _CONSTRAINTS,
            words + inputs,
            dtype=(tl.int32, tl.int32, tl.int32, tl.int32),
            is_pure=True,
            pack=1,
        )
    return a, b, c, d


@triton.jit
def _by_dot(words: tl.tuple, inputs: tl.tuple) -> tl.tuple:
    warps: tl.constexpr = words[0].shape[0] // 32
    four = tl.arange(0, 4)
    bit = tl.arange(0, 8)[None, None, None, None, :, None]
    shifts = 8 * four[None, None, :, None, None, None] + bit // 4 * 4
    packed = tl.reshape(square(words[0], words[1], words[2], words[3]), [warps, 8, 1, 4, 1, 4])
    signs = tl.reshape(packed >> shifts & 1 << bit % 4, [warps, 32, 128]).to(tl.int8)
    even = square(inputs[0], inputs[2], inputs[4], inputs[6])
    packed = tl.join(even, square(inputs[1], inputs[3], inputs[5], inputs[7]))
    values = tl.reshape(packed, [warps, 8, 32, 1]) >> 8 * four[None, None, None, :]
    values = tl.permute(tl.reshape(values.to(tl.int8), [warps, 8, 128]), 0, 2, 1)
    low, high = tl.split(tl.reshape(tl.dot(signs, values, out_dtype=tl.int32), [warps, 8, 4, 4, 2]))
    return corners(tl.reshape(tl.permute(low + 256 * high, 0, 1, 3, 2), [32 * warps, 2, 2]))


@triton.jit
def square(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tl.tensor:
    """Join four tensors into [threads, 2, 2], in order."""
    return tl.join(tl.join(a, c), tl.join(b, d))


@triton.jit
def corners(four: tl.tensor) -> tl.tuple:
    """Undo `square`."""
    left, right = tl.split(four)
    a, c = tl.split(left)
    b, d = tl.split(right)
    return a, b, c, d
