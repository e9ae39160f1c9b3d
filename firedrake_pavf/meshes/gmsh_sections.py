"""The sections of a Gmsh file, as streams of numbers that know where they end."""

import io
import re
from bisect import bisect_left
from collections import defaultdict
from itertools import chain

import numpy as np

from .. import roundoff
from .refusals import Refusal, damaged, parametric

_HEADER = re.compile(rb"\s*(\d+(?:\.\d*)?)\s+([01])\s+(\d+)[ \t\r]*\n(.*)", re.DOTALL)
_START = re.compile(rb"^[ \t]*\$(?!End)(\w+)[ \t\r]*\n", re.MULTILINE)
_END = re.compile(rb"\$End(\w+)")
_NEEDED = ("MeshFormat", "Entities", "PartitionedEntities", "Nodes", "Elements", "Periodic")
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


class Sections:
    """The sections of a file by name, and how their numbers are written."""

    def __init__(self, data: bytes) -> None:
        self.bodies = _bodies(_decoded(data))
        header = _HEADER.match(self.bodies.get("MeshFormat", b""))
        if not header:
            raise Refusal("is not a Gmsh mesh. Make one from a .geo file with: gmsh -2 FILE")
        self.version = f"{float(header[1]):.5g}"
        if self.version not in ("2", "2.1", "2.2", "4", "4.1"):
            raise Refusal(f"has Gmsh format {self.version}. Save it in format 2.2 or 4.1.")
        if "ParametricNodes" in self.bodies:
            raise parametric()
        if "Nodes" not in self.bodies or "Elements" not in self.bodies:
            raise Refusal("is truncated or holds no elements. Generate the mesh again.")
        self.is_binary = header[2] == b"1"
        self._types: dict[str, str] | None = None
        if self.is_binary:
            order = _BYTE_ORDERS.get(header[4][:4])
            size = header[3].decode()
            if order is None or size not in ("4", "8"):
                raise damaged("$MeshFormat does not say how its binary numbers are written")
            self._types = {"i": f"{order}i4", "d": f"{order}f8", "n": f"{order}i{size}"}

    def numbers(self, name: str) -> "Numbers":
        return Numbers(name, self.bodies[name], self._types)

    def counted_numbers(self, name: str) -> tuple[int, "Numbers"]:
        """A section of format 2, which starts with a count in text even in a binary file."""
        if not self.is_binary:
            numbers = self.numbers(name)
            return numbers.count(), numbers
        line, _, rest = self.bodies[name].partition(b"\n")
        return Numbers(name, line).count(), Numbers(name, rest, self._types)


class Numbers:
    """The numbers of a section, one after another.

    The kinds are `i` for an int, `d` for a double and `n` for a size_t. Without `types` for these,
    the section is text.
    """

    def __init__(self, name: str, body: bytes, types: dict[str, str] | None = None) -> None:
        self._name = name
        self._types = types
        self._position = 0
        self._data = np.frombuffer(body, np.uint8) if types else _parsed(name, body)

    def take(self, kind: str, count: int = 1) -> np.ndarray:
        values = self._next(count, self._types[kind] if self._types else float)
        return values.astype(float) if kind == "d" else self._integers(values)

    def count(self, kind: str = "n") -> int:
        (count,) = self.take(kind).tolist()
        if count < 0:
            raise self.miscounted()
        return count

    def counted(self, width: int = 1) -> list[int]:
        return self.take("i", width * self.count()).tolist()

    def numbered_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of an int and three doubles."""
        types = self._types or {"i": "f8", "d": "f8"}
        rows = self._next(count, [("number", types["i"]), ("point", types["d"], 3)])
        return self._integers(rows["number"]), rows["point"].astype(float)

    def remaining_ints(self) -> np.ndarray:
        size = len(self._data) - self._position
        return self.take("i", size // 4 if self._types else size)

    def finish(self) -> None:
        """Require that nothing is left."""
        rest = self._data[self._position :].tobytes()
        if rest.strip() if self._types else rest:
            raise damaged(f"${self._name} holds more than it announces")

    def miscounted(self) -> Refusal:
        return damaged(f"${self._name} does not hold what it announces")

    def _next(self, count: int, dtype: str | type | list) -> np.ndarray:
        start = self._position
        self._position += count * np.dtype(dtype).itemsize // self._data.itemsize
        if not start <= self._position <= len(self._data):
            raise self.miscounted()
        return self._data[start : self._position].view(dtype)

    def _integers(self, values: np.ndarray) -> np.ndarray:
        if not self._types:
            # Text is read as doubles, which beyond some size skip integers.
            wrong = values[(values != np.floor(values)) | (abs(values) >= 2 / roundoff.EPSILON)]
            if wrong.size:
                raise damaged(f"${self._name} has {wrong[0]:g} where a count or a number belongs")
        return values.astype(np.int64)


def _parsed(name: str, body: bytes) -> np.ndarray:
    # Python would read 1_0 as 10.
    lines = io.BytesIO(body.replace(b"_", b"?"))
    try:
        return np.fromiter(map(float, chain.from_iterable(map(bytes.split, lines))), float)
    except ValueError:
        line = body[: lines.tell()].splitlines()[-1].decode(errors="replace")
        raise damaged(f"${name} has the line {line[:80]!r}, which is not all numbers") from None


def _decoded(data: bytes) -> bytes:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(b"\xef\xbb\xbf")
    if re.search(rb"\$MeshFormat\s+\S+\s+1\s", data):
        return data
    return data.replace(b"\r", b"\n") + b"\n"


def _bodies(data: bytes) -> dict[str, bytes]:
    ends = defaultdict(list)
    for end in _END.finditer(data):
        ends[end[1].decode()].append(end.start())
    bodies: dict[str, bytes] = {}
    position = 0
    while start := _START.search(data, position):
        _require_no_loose_end(data[position : start.start()], bodies)
        name = start[1].decode()
        position = start.end()
        if name == "NOD":
            raise Refusal("has Gmsh format 1. Save it in format 2.2 or 4.1.")
        index = bisect_left(ends[name], position)
        if index < len(ends[name]):
            body = data[position : ends[name][index]]
            position = ends[name][index] + 1
            # Gmsh repeats the mesh when it appends results to a file.
            if bodies.setdefault(name, body) != body and name in ("Nodes", "Elements"):
                raise Refusal(f"has two different ${name} sections. Save one mesh in each file.")
        elif name not in bodies and any(needed.startswith(name) for needed in _NEEDED):
            raise Refusal(f"is truncated or damaged: ${name} has no end. Save it again.")
    _require_no_loose_end(data[position:], bodies)
    return bodies


def _require_no_loose_end(between_sections: bytes, bodies: dict[str, bytes]) -> None:
    for name in map(bytes.decode, _END.findall(between_sections)):
        if name in _NEEDED and name not in bodies:
            raise damaged(f"${name} has no start")
