"""Read a compiled NVIDIA kernel: its resources, and the instructions that a decode launch runs."""

import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass, fields
from typing import NamedTuple

import triton

_INSTRUCTION = re.compile(
    r"^\s*/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\w+\s+)?([A-Z0-9_]+)([^;]*);", re.MULTILINE
)
_MEMORY = ("LDG", "STG", "LD", "ST", "ATOMG", "ATOM", "RED", "REDG", "LDGSTS")


class Instruction(NamedTuple):
    address: int
    opcode: str
    operands: str


@dataclass(frozen=True, slots=True)
class DecodeCode:
    """How many instructions each part of the decode kernel has. Every branch counts as taken."""

    program: int  # that every program runs once
    turn: int  # of the loop over several blocks of columns
    short_turn: int  # of the loop over the rest
    unit: int  # that a unit's last program runs once
    term: int  # that it runs for each of the unit's terms
    form: int  # and for each form of the next input, where that is a loop


@dataclass(frozen=True, slots=True)
class Binary:
    registers: int
    spilled_bytes: int
    code: list[Instruction]

    @classmethod
    def of(cls, cubin: bytes) -> "Binary":
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(cubin)
            file.flush()
            program = triton.knobs.nvidia.cuobjdump.path
            usage, sass = (
                subprocess.check_output([program, flag, file.name], stderr=subprocess.DEVNULL)
                for flag in ("-res-usage", "-sass")
            )
        used = {key: int(n) for key, n in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage.decode())}
        found = _INSTRUCTION.findall(sass.decode())
        code = [Instruction(int(at, 16), op, rest) for at, op, rest in found if op != "NOP"]
        return cls(used["REG"], used["STACK"] + used["LOCAL"], code)

    @property
    def waits_first(self) -> bool:
        """Whether it waits for the kernel before it ahead of every access to global memory."""
        return next(i.opcode for i in self.code if i.opcode in ("ACQBULK", *_MEMORY)) == "ACQBULK"

    def decode_code(self, tokens: int, *, loops_over_forms: bool) -> DecodeCode:
        """The atomic addition that counts a program in, and the branch after it, end its part."""
        jumps = [
            (int(i.operands.rpartition("0x")[2], 16), i.address)
            for i in self.code
            if i.opcode == "BRA"
        ]
        loops = [(start, end) for start, end in jumps if start < end]
        arrival = next(i.address for i in self.code if i.opcode in ("ATOMG", "ATOM"))
        parting = next(i.address for i in self.code if i.address > arrival and i.opcode == "EXIT")
        turn, short_turn = (loop for loop in loops if loop[0] < parting)
        forms = max(loops, key=lambda loop: loop[1]) if loops_over_forms else None

        def part_of(address: int) -> str:
            inside = [loop for loop in loops if loop[0] <= address <= loop[1]]
            if not inside:
                return "unit" if address > parting else "program"
            named = {turn: "turn", short_turn: "short_turn", forms: "form"}
            return next((named[loop] for loop in inside if loop in named), "term")

        counts = Counter(part_of(instruction.address) for instruction in self.code)
        for start, end in loops if tokens > 4 else ():  # its filter takes its taps in two turns
            if any(parting < outer[0] < start and end < outer[1] for outer in loops):
                counts["term"] += sum(start <= i.address <= end for i in self.code)
        return DecodeCode(*(counts[part.name] for part in fields(DecodeCode)))
