"""The nodes and elements of a Gmsh file as arrays, with every count and reference checked.

PETSc's reader trusts these, and crashes if they are wrong. meshio ignores wrong counts, and keeps
only one of an element's groups.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .gmsh_entities import Entity, read_entities, require_all_partitions
from .gmsh_sections import Numbers, Sections
from .refusals import damaged, parametric
from .shapes import Shape, shape_and_size

NO_GROUP = -1
# An element's number, entity and group, and then its nodes, for each type of element.
_Rows = dict[int, np.ndarray]


class Elements(NamedTuple):
    """The elements of one type, with a row for each physical group that each is in."""

    shape: Shape
    numbers: np.ndarray
    entities: np.ndarray
    groups: np.ndarray
    nodes: np.ndarray  # indices into the points

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : len(self.shape.vertices)]

    def only(self, rows: np.ndarray) -> "Elements":
        return Elements(self.shape, *(column[rows] for column in self[1:]))


class Contents(NamedTuple):
    """What a file says, in the order in which it says it."""

    node_numbers: np.ndarray
    points: np.ndarray
    elements: list[Elements]
    periodic: np.ndarray  # pairs of a node and the node that it is a copy of


def parse(data: bytes) -> Contents:
    """The contents of a file in any format that is supported."""
    sections = Sections(data)
    is_2 = sections.version.startswith("2")
    numbers, points = _nodes_2(sections) if is_2 else _nodes_4(sections)
    tables = _elements_2(sections) if is_2 else _elements_4(sections)
    lost = numbers[~np.isfinite(points).all(axis=1)]
    if lost.size:
        raise damaged(f"node {lost[0]} has a coordinate that is not finite")
    # The numbers of the nodes may have gaps, and come in any order.
    known, places, counts = np.unique(numbers, return_index=True, return_counts=True)
    if len(known) < len(numbers):
        raise damaged(f"$Nodes has node {known[counts > 1][0]} twice")

    def indices(named: np.ndarray, section: str) -> np.ndarray:
        missing = named[~np.isin(named, known)]
        if missing.size:
            raise damaged(f"${section} names node {missing[0]}, which is not in $Nodes")
        return places[np.searchsorted(known, named)]

    elements = []
    for code, rows in tables.items():
        labels, entities, groups = rows[:, :3].T
        if ((groups < NO_GROUP) | (groups > np.iinfo(np.int32).max)).any():
            raise damaged("the tag of a physical group is too large")
        nodes = indices(rows[:, 3:], "Elements")
        elements.append(Elements(shape_and_size(code)[0], labels, entities, groups, nodes))
    return Contents(numbers, points, elements, indices(_periodic(sections), "Periodic"))


def _nodes_2(sections: Sections) -> tuple[np.ndarray, np.ndarray]:
    count, numbers = sections.counted_numbers("Nodes")
    nodes = numbers.numbered_points(count)
    numbers.finish()
    return nodes


def _elements_2(sections: Sections) -> _Rows:
    count, numbers = sections.counted_numbers("Elements")
    values = numbers.remaining_ints()
    numbers.finish()
    # Rows differ in length. Note where each has its number, its tags and its nodes.
    places: dict[int, list[int]] = defaultdict(list)
    ints = values.data
    position = 0
    while position + 3 <= len(values):
        if sections.is_binary:
            code, run, tags = ints[position : position + 3]
            position = position + 3
            lead = 1
        else:
            code = ints[position + 1]
            run = 1
            tags = ints[position + 2]
            lead = 3
        width = lead + tags + shape_and_size(code)[1]
        if min(run, tags) < 0 or position + run * width > len(values):
            raise numbers.miscounted()
        for _ in range(run):
            places[code] += position, position + lead, position + lead + tags
            position += width
        count -= run
    if count or position != len(values):
        raise numbers.miscounted()
    tables = {}
    for code, found in places.items():
        number, tag, node = np.reshape(found, (-1, 3)).T
        # A minus sign only reverses the element, and the group 0 means none.
        groups = np.where((node > tag) & (values[tag] != 0), abs(values[tag]), NO_GROUP)
        entities = np.where(node > tag + 1, values.take(tag + 1, mode="clip"), 0)
        nodes = values[node[:, None] + np.arange(shape_and_size(code)[1])]
        tables[code] = np.column_stack([values[number], entities, groups, nodes])
    return tables


def _blocks(numbers: Numbers, version: str) -> Iterator[list[int]]:
    """The three ints and the count that open each block of format 4. The caller reads its rows."""
    blocks = numbers.count()
    total = numbers.count()
    if version == "4.1":
        numbers.take("n", 2)  # the least and the greatest number, which some writers get wrong
    for _ in range(blocks):
        header = [*numbers.take("i", 3).tolist(), numbers.count()]
        total -= header[-1]
        yield header
    numbers.finish()
    if total:
        raise numbers.miscounted()


def _nodes_4(sections: Sections) -> tuple[np.ndarray, np.ndarray]:
    numbers = sections.numbers("Nodes")
    found = [(np.empty(0, int), np.empty((0, 3)))]
    for *_, is_parametric, count in _blocks(numbers, sections.version):
        if is_parametric:
            # After the first block, a lost line can look the same.
            raise parametric() if is_parametric == 1 else numbers.miscounted()
        if sections.version == "4":
            found.append(numbers.numbered_points(count))
        else:
            found.append((numbers.take("n", count), numbers.take("d", 3 * count).reshape(-1, 3)))
    node_numbers, points = map(np.concatenate, zip(*found, strict=True))
    return node_numbers, points


def _elements_4(sections: Sections) -> _Rows:
    entities = read_entities(sections)
    numbers = sections.numbers("Elements")
    tables = defaultdict(list)
    with_elements = set()
    for first, second, code, count in _blocks(numbers, sections.version):
        dimension, number = (second, first) if sections.version == "4" else (first, second)
        if not count:
            continue
        entity = Entity() if entities is None else entities.get((dimension, number))
        if entity is None:
            raise damaged(
                f"$Elements names entity {number} of dimension {dimension}, which is not in "
                "$Entities"
            )
        shape, size = shape_and_size(code)
        if shape.dimension != dimension:
            raise damaged(f"$Elements has elements of type {code} in dimension {dimension}")
        rows = numbers.take("i" if sections.version == "4" else "n", count * (1 + size))
        for group in entity.groups or [NO_GROUP]:
            tables[code].append(np.insert(rows.reshape(count, -1), [1, 1], [number, group], axis=1))
        with_elements.add((dimension, number))
    require_all_partitions(entities or {}, with_elements)
    return {code: np.concatenate(parts) for code, parts in tables.items()}


def _periodic(sections: Sections) -> np.ndarray:
    pairs = [np.empty(0, int)]
    if "Periodic" in sections.bodies:
        is_latest = sections.version == "4.1"
        if is_latest or (sections.version == "4" and sections.is_binary):
            numbers = sections.numbers("Periodic")
        else:
            numbers = Numbers(
                "Periodic", re.sub(rb"(?i)affine.*", b"", sections.bodies["Periodic"])
            )
        kind = "n" if is_latest else "i"
        for _ in range(numbers.count(kind)):
            numbers.take("i", 3)  # the two entities
            if is_latest:
                numbers.take("d", numbers.count())  # the map between them
            (count,) = numbers.take("n").tolist()
            if count == -1 and not is_latest:  # how binary format 4.0 announces that map
                numbers.take("d", 16)
                count = numbers.count()
            pairs.append(numbers.take(kind, 2 * count))
        numbers.finish()
    return np.concatenate(pairs).reshape(-1, 2)
