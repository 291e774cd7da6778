"""Counts from the text of a compiled program."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_STEP = "spdhg_step"  # the name that `step` gives its operations
_FALLBACK = "fall_back"  # the second copy of the step in `solve`, which few runs come to
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_CONTROL = {"while", "conditional", "call"}
_COLLECTIVES = ("all-reduce", "all-gather", "all-to-all", "reduce-scatter", "collective-permute")
_LINE = re.compile(r"\s+(?:ROOT )?%?(\S+) = (.*?) ([a-z][a-z-]+)\((.*?)\)(?:, (.*))?$")


class Instruction(NamedTuple):
    name: str
    result: str
    kind: str
    operands: list[str]
    details: str

    @property
    def sizes(self) -> list[int]:
        """The bytes of each array that it gives."""
        arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.result)
        return [
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
            for bits, shape in arrays
        ]

    @property
    def callees(self) -> list[str]:
        named = re.findall(
            r"(?:calls|body|to_apply|_computations?)=(\{.*?\}|[^,\s]+)", self.details
        )
        return re.findall(r"[\w.-]+", " ".join(named))

    @property
    def is_open_loop(self) -> bool:
        """One of no known length. For a GPU, the host reads its condition at every turn."""
        return self.kind == "while" and "known_trip_count" not in self.details

    @property
    def is_kernel(self) -> bool:
        return self.kind not in _FREE | _CONTROL and not self.kind.endswith("-done")


class Step(NamedTuple):
    kernels: int
    copies: int
    round_trips: int
    """How often a GPU's host must read a condition: that of a branch, or of an open loop."""
    bytes: int


class Program:
    def __init__(self, text: str) -> None:
        self._parts: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
                part = self._parts[head[2]] = {}
                self._entry = head[2]  # which comes last
            elif self._parts and (found := _LINE.match(line)):
                name, result, kind, operands, details = found.groups("")
                names = re.findall(r"%([\w.-]+)", operands) or [operands]
                part[name] = Instruction(name, result, kind, names, details)

    @property
    def kernels(self) -> int:
        return sum(each.is_kernel for each, _ in self._run_by(self._entry))

    @property
    def open_loops(self) -> int:
        return sum(each.is_open_loop for each, _ in self._run_by(self._entry))

    @property
    def collectives(self) -> list[Instruction]:
        every = (each for part in self._parts.values() for each in part.values())
        return [each for each in every if each.kind.removesuffix("-start") in _COLLECTIVES]

    def step(self, least_copy: int) -> Step | None:
        """That in the first loop that has the most of it. Copies count from so many bytes."""

        def share(body: str) -> int:
            return sum(
                _STEP in each.details for each in self._parts[body].values() if each.is_kernel
            )

        loops = {
            each.callees[0]: each
            for each, _ in self._run_by(self._entry)
            if each.kind == "while" and _FALLBACK not in each.details
        }
        body = max([*loops, self._entry], key=share)
        if not share(body):
            return None
        kernels = [(each, part) for each, part in self._run_by(body) if each.is_kernel]
        copies = sum(self._is_copy(each) and max(each.sizes) >= least_copy for each, _ in kernels)
        trips = sum(e.is_open_loop or e.kind == "conditional" for e, _ in self._run_by(body))
        trips += body in loops and loops[body].is_open_loop
        return Step(len(kernels), copies, trips, self._bytes(body))

    def _run_by(self, name: str) -> Iterator[tuple[Instruction, str]]:
        for each in self._parts[name].values():
            yield each, name
            if each.kind in _CONTROL:
                for callee in each.callees:
                    yield from self._run_by(callee)

    def _bytes(self, name: str) -> int:
        """Of a loop of known length, those of every turn."""
        total = 0
        for each in self._parts[name].values():
            if each.is_kernel:
                total += self._traffic(each, name)
            elif each.kind in _CONTROL:
                turns = re.search(r"known_trip_count\W+n\W+(\d+)", each.details)
                total += (int(turns[1]) if turns else 1) * sum(map(self._bytes, each.callees))
        return total

    def _fused(self, kernel: Instruction) -> list[Instruction]:
        return [*self._parts[kernel.callees[0]].values()] if kernel.kind == "fusion" else [kernel]

    def _is_copy(self, kernel: Instruction) -> bool:
        return {each.kind for each in self._fused(kernel)} - _FREE in ({"copy"}, {"copy-start"})

    def _traffic(self, kernel: Instruction, part: str) -> int:
        """Each operand read once, and the result written. Of a stack, only the row that is used."""
        if kernel.kind != "fusion":
            return sum(
                self._read(kernel, name, self._parts[part])
                for name in kernel.operands
                if name in self._parts[part]
            ) + self._written(kernel, self._parts[part])
        inside = self._parts[kernel.callees[0]]
        parameters = [each for each in inside.values() if each.kind == "parameter"]
        root = list(inside.values())[-1]
        return sum(self._needed(each, inside) for each in parameters) + self._written(root, inside)

    def _needed(self, array: Instruction, part: dict[str, Instruction]) -> int:
        users = [each for each in part.values() if array.name in each.operands]
        return min(sum(array.sizes), sum(self._read(user, array.name, part) for user in users))

    def _read(self, user: Instruction, name: str, part: dict[str, Instruction]) -> int:
        if user.operands[0] == name:
            if user.kind == "bitcast":
                return self._needed(user, part)
            if user.kind in ("dynamic-slice", "gather", "slice"):
                return sum(user.sizes)
            if user.kind == "dynamic-update-slice":
                return 0
            if user.kind == "scatter":
                return _scattered(user, part)
        return sum(part[name].sizes)

    def _written(self, root: Instruction, part: dict[str, Instruction]) -> int:
        if root.kind in ("tuple", "bitcast"):
            return sum(self._written(part[name], part) for name in root.operands)
        if root.kind == "scatter":
            return _scattered(root, part)
        return sum((part[root.operands[1]] if root.kind == "dynamic-update-slice" else root).sizes)


def _scattered(scatter: Instruction, part: dict[str, Instruction]) -> int:
    """The bytes of its operand that a scatter may touch."""
    return min(sum(scatter.sizes), sum(part[scatter.operands[2]].sizes))
