"""Rewriting a Gmsh file as one that PETSc reads right. Nodes and elements pass through unread."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

_HEADER = re.compile(rb"\s*(\d+(?:\.\d*)?)\s+([01])\s+(\d+)[ \r]*\n(.*)", re.DOTALL)
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NEEDED = ("MeshFormat", "Entities", "Nodes", "Elements", "Periodic")


class Meaning(NamedTuple):
    """What a tag of the rewritten file stands for."""

    groups: tuple[int, ...]
    partitions: tuple[int, ...] = ()  # given only for cells that a whole file must hold


def rewritten(data: bytes, path: Path) -> tuple[bytes, dict[int, Meaning]]:
    """The sections of a file that PETSc needs, and the meaning of its tags if they changed."""
    sections = _sections(_decoded(data), path)
    layout = _layout(sections, path)
    if "ParametricNodes" in sections:
        raise parametric(path)
    if "Nodes" not in sections or "Elements" not in sections:
        raise ValueError(f"{path} is truncated or holds no elements. Generate the mesh again.")
    sections["MeshFormat"] = layout.header()
    tags: dict[int, Meaning] = {}
    if "Entities" in sections or "PartitionedEntities" in sections:
        sections["Entities"], tags = _one_tag_each(_entities(sections, layout, path), layout)
    elif layout.version == 4.0:  # PETSc would crash
        raise ValueError(f"{path} has format 4.0 but no $Entities. Save it in format 2.2 or 4.1.")
    kept = ((name.encode(), sections[name]) for name in _NEEDED if name in sections)
    return b"".join(b"$%b\n%b$End%b\n" % (name, body, name) for name, body in kept), tags


def damaged(path: Path) -> ValueError:
    return ValueError(
        f"{path} is damaged, or uses Gmsh features that PETSc cannot read. Generate it again."
    )


def parametric(path: Path) -> ValueError:
    return ValueError(f"{path} has parametric nodes. Save it with Mesh.SaveParametric = 0.")


def _decoded(data: bytes) -> bytes:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(b"\xef\xbb\xbf")
    if re.search(rb"\$MeshFormat\s+\S+\s+1\s", data):
        return data
    return b"\n".join(line.strip() for line in data.splitlines() if line.strip()) + b"\n"


def _sections(data: bytes, path: Path) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION.search(data, position):
        name, position = start[1].decode(), start.end()
        end = data.find(b"$End" + start[1], position)
        if end >= 0:
            sections.setdefault(name, data[position:end])
            position = end + 1
        elif name in _NEEDED and name not in sections:
            raise ValueError(f"{path} is truncated or damaged: ${name} has no end. Save it again.")
        elif name == "NOD":
            raise ValueError(f"{path} has Gmsh format 1. Save it in format 2.2 or 4.1.")
    return sections


@dataclass(frozen=True)
class _Layout:
    """How numbers are written. The kinds are `i` for int, `d` for double and `n` for a count."""

    version: float
    byte_order: str | None  # None in a text file
    count_size: int

    def code(self, kinds: str) -> str:
        return f"{self.byte_order}{kinds.replace('n', 'I' if self.count_size == 4 else 'Q')}"

    def pack(self, kinds: str, *values: int) -> bytes:
        if self.byte_order:
            return struct.pack(self.code(kinds), *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def header(self) -> bytes:
        line = b"%.1f %d %d\n" % (self.version, bool(self.byte_order), self.count_size)
        return line + self.pack("i", 1) + b"\n" if self.byte_order else line

    def box_size(self, dimension: int) -> int:
        return 3 if dimension == 0 and self.version == 4.1 else 6


def _layout(sections: dict[str, bytes], path: Path) -> _Layout:
    header = _HEADER.match(sections.get("MeshFormat", b""))
    if not header:
        raise ValueError(f"{path} is not a Gmsh mesh. Make one from a .geo file with: gmsh -2 FILE")
    version = round(float(header[1]), 4)
    if version not in (2.0, 2.1, 2.2, 4.0, 4.1):
        raise ValueError(f"{path} has Gmsh format {version:g}. Save it in format 2.2 or 4.1.")
    version = max(version, 2.2)  # 2.0 and 2.1 are laid out as 2.2 is
    if header[2] == b"0":
        return _Layout(version, None, 8)
    return _Layout(version, "<" if header[4].startswith(b"\1") else ">", int(header[3]))


class _Numbers:
    """The numbers of a section, one after another."""

    def __init__(self, body: bytes, layout: _Layout) -> None:
        self.layout, self._body, self._position = layout, body, 0
        self._words = iter(() if layout.byte_order else body.split())

    def take(self, kind: str, count: int = 1) -> list[Any]:
        if not self.layout.byte_order:
            return [(float if kind == "d" else int)(next(self._words, b"")) for _ in range(count)]
        code = self.layout.code(f"{count}{kind}")
        values = struct.unpack_from(code, self._body, self._position)
        self._position += struct.calcsize(code)
        return list(values)

    def counted(self, width: int = 1) -> list[int]:
        return self.take("i", width * self.take("n")[0])


@dataclass(frozen=True)
class _Entity:
    dimension: int
    number: int
    groups: tuple[int, ...]
    partitions: tuple[int, ...] = ()


def _entities(sections: dict[str, bytes], layout: _Layout, path: Path) -> list[_Entity]:
    """The points, curves, surfaces and volumes, with the pieces that partitions cut them into."""
    entities: list[_Entity] = []
    try:
        if "Entities" in sections:
            entities += _read_entities(_Numbers(sections["Entities"], layout), False)
        if "PartitionedEntities" in sections:
            numbers = _Numbers(sections["PartitionedEntities"], layout)
            numbers.take("n")  # the number of partitions
            ghosts = numbers.counted(width=2)[::2]
            entities += _read_entities(numbers, True)
            top = max(entity.dimension for entity in entities)
            entities += [_Entity(top, number, ()) for number in ghosts]
    except (ValueError, struct.error):
        raise damaged(path) from None
    return entities


def _read_entities(numbers: _Numbers, partitioned: bool) -> Iterator[_Entity]:
    for dimension, count in enumerate(numbers.take("n", 4)):
        for _ in range(count):
            (number,) = numbers.take("i")
            parent_dimension = numbers.take("i", 2)[0] if partitioned else dimension
            partitions = tuple(numbers.counted()) if partitioned else ()
            numbers.take("d", numbers.layout.box_size(dimension))
            # A minus sign only reverses the entity.
            groups = tuple(dict.fromkeys(map(abs, numbers.counted())))
            if dimension > 0:
                numbers.counted()  # its boundary
            # A cut between partitions inherits the groups of what it cuts, but is not in them.
            is_cut = parent_dimension != dimension
            yield _Entity(dimension, number, () if is_cut else groups, partitions)


def _one_tag_each(entities: list[_Entity], layout: _Layout) -> tuple[bytes, dict[int, Meaning]]:
    """An $Entities section with a tag for each set of groups, since PETSc holds four at most."""
    tags: dict[Meaning, int] = {}
    top = max((entity.dimension for entity in entities), default=0)
    has_groups = any(entity.groups for entity in entities)
    by_dimension = [[e for e in entities if e.dimension == dimension] for dimension in range(4)]
    parts = [layout.pack("nnnn", *map(len, by_dimension))]
    for dimension, members in enumerate(by_dimension):
        box = [0] * layout.box_size(dimension)
        for entity in members:
            is_saved_cell = dimension == top and (entity.groups or not has_groups)
            meaning = Meaning(entity.groups, entity.partitions if is_saved_cell else ())
            tag = [tags.setdefault(meaning, len(tags) + 1)] if any(meaning) else []
            kinds = "i" + "d" * len(box) + "n" + "i" * len(tag)
            parts.append(layout.pack(kinds, entity.number, *box, len(tag), *tag))
            if dimension > 0:
                parts.append(layout.pack("n", 0))
    return b"".join(parts) + b"\n", {tag: meaning for meaning, tag in tags.items()}
