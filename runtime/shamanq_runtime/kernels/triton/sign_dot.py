"""The inner step of decode: 64 signs against 16 activations held as 16-bit integers.

`even` and `odd` are the same four rows at two neighbouring column bytes. `pairs_k` holds the two
activations that bit k of these bytes stands for. A bit is masked where it lies, so it counts
2^(k mod 4); the activations were divided by as much.
"""

import triton
import triton.language as tl


def _assembly() -> str:
    """$0-$3 sums out, $4-$7 sums in, $8 even, $9 odd, $10-$17 pairs"""
    lines = [".reg .b32 rows01, rows23, bits, sum<4>;"]
    lines += [f"mov.b32 sum{row}, ${4 + row};" for row in range(4)]
    # Bring each row's two bytes side by side, which is how dp2a wants them.
    lines += ["prmt.b32 rows01, $8, $9, 0x5140;", "prmt.b32 rows23, $8, $9, 0x7362;"]
    for bit in range(8):
        for rows, first in (("rows01", 0), ("rows23", 2)):
            if bit == 4:
                lines.append(f"shr.u32 {rows}, {rows}, 4;")
            lines += [
                f"and.b32 bits, {rows}, {0x01010101 << bit % 4:#x};",
                f"dp2a.lo.s32.u32 sum{first}, ${10 + bit}, bits, sum{first};",
                f"dp2a.hi.s32.u32 sum{first + 1}, ${10 + bit}, bits, sum{first + 1};",
            ]
    lines += [f"mov.b32 ${row}, sum{row};" for row in range(4)]
    return "\n".join(["{", *lines, "}"])


ASSEMBLY = tl.constexpr(_assembly())
_CONSTRAINTS = tl.constexpr(",".join(["=r"] * 4 + ["r"] * 14))


@triton.jit
def add_set_bits(
    sums: tl.tuple,
    even: tl.tensor,
    odd: tl.tensor,
    pairs: tl.tuple,
    use_assembly: tl.constexpr,
) -> tl.tuple:
    """Add to each of four rows the activations whose bit is set."""
    if use_assembly:
        a, b, c, d = tl.inline_asm_elementwise(
            ASSEMBLY,
            _CONSTRAINTS,
            sums + (even, odd) + pairs,  # noqa: RUF005 - Triton has no star expressions
            dtype=(tl.int32, tl.int32, tl.int32, tl.int32),
            is_pure=True,
            pack=1,
        )
    else:
        # Joined dimensions stay within a thread. Overflow checks would slow the interpreter.
        rows, evens, odds = (
            square(sums[0], sums[1], sums[2], sums[3]),
            _bytes_of(even),
            _bytes_of(odd),
        )
        for bit in tl.static_range(8):
            if bit == 4:
                evens, odds = evens >> 4, odds >> 4
            pair = pairs[bit][:, None, None]
            of_even = (evens & 1 << bit % 4) * (pair << 16 >> 16)
            of_odd = (odds & 1 << bit % 4) * (pair >> 16)
            both = tl.add(of_even, of_odd, sanitize_overflow=False)
            rows = tl.add(rows, both, sanitize_overflow=False)
        left, right = tl.split(rows)
        a, c = tl.split(left)
        b, d = tl.split(right)
    return a, b, c, d


@triton.jit
def square(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tl.tensor:
    """[threads, 2, 2], with the four in order"""
    return tl.join(tl.join(a, c), tl.join(b, d))


@triton.jit
def _bytes_of(word: tl.tensor) -> tl.tensor:
    return square(word, word >> 8, word >> 16, word >> 24)
