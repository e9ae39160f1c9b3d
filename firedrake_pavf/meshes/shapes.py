"""Gmsh's types of element, and the order of their nodes."""

from functools import cache
from typing import NamedTuple

from .refusals import Refusal, mixed_cells

Corners = tuple[int, ...]


class Shape(NamedTuple):
    """A reference cell. Its edges and facets are in the order of their second-order nodes."""

    types: dict[int, int]  # the number of nodes for each of Gmsh's types, the first-order one first
    vertices: tuple[tuple[int, ...], ...]
    edges: tuple[Corners, ...]
    facets: tuple[Corners, ...]  # each runs anticlockwise, seen from outside

    @property
    def dimension(self) -> int:
        return len(self.vertices[0])

    @property
    def middles(self) -> tuple[Corners, ...]:
        """For each further node of a second-order element, the corners that it lies between."""
        if len(self.vertices) == self.dimension + 1:
            return self.edges
        faces = self.facets if self.dimension == 3 else ()
        return (*self.edges, *faces, tuple(range(len(self.vertices))))


def _digits(words: str) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(map(int, word)) for word in words.split())


_SHAPES = [
    Shape({15: 1}, ((),), (), ()),  # point
    Shape({1: 2, 8: 3}, _digits("0 1"), _digits("01"), _digits("0 1")),  # line
    Shape({2: 3, 9: 6}, _digits("00 10 01"), _digits("01 12 20"), _digits("01 12 20")),  # triangle
    Shape(  # quadrilateral
        {3: 4, 16: 8, 10: 9}, _digits("00 10 11 01"), _digits("01 12 23 30"), _digits("01 12 23 30")
    ),
    Shape(  # tetrahedron
        {4: 4, 11: 10},
        _digits("000 100 010 001"),
        _digits("01 12 20 03 23 13"),
        _digits("021 013 032 123"),
    ),
    Shape(  # hexahedron
        {5: 8, 17: 20, 12: 27},
        _digits("000 100 110 010 001 101 111 011"),
        _digits("01 03 04 12 15 23 26 37 45 47 56 67"),
        _digits("0321 0154 0473 1265 2376 4567"),
    ),
]
_PRISMS_AND_PYRAMIDS = (6, 7, 13, 14, 18, 19)


@cache
def shape_and_size(code: int) -> tuple[Shape, int]:
    """The shape of a type of element, and its number of nodes."""
    for shape in _SHAPES:
        if code in shape.types:
            return shape, shape.types[code]
    if code in _PRISMS_AND_PYRAMIDS:
        raise mixed_cells()
    raise Refusal(
        f"has elements of type {code}, so it is damaged or of order 3 or above. Generate it with: "
        "gmsh -order 2"
    )
