"""Gmsh's types of element, and the order of their nodes."""

from typing import NamedTuple

from .refusals import Refusal, mixed_cells

Corners = tuple[int, ...]


class Shape(NamedTuple):
    """A reference cell. Its edges and facets are in the order of their second-order nodes."""

    code: int  # the type of its first-order element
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


_POINT = Shape(15, ((),), (), ())
_LINE = Shape(1, _digits("0 1"), _digits("01"), _digits("0 1"))
_TRIANGLE = Shape(2, _digits("00 10 01"), _digits("01 12 20"), _digits("01 12 20"))
_QUADRILATERAL = Shape(3, _digits("00 10 11 01"), _digits("01 12 23 30"), _digits("01 12 23 30"))
_TETRAHEDRON = Shape(
    4, _digits("000 100 010 001"), _digits("01 12 20 03 23 13"), _digits("021 013 032 123")
)
_HEXAHEDRON = Shape(
    5,
    _digits("000 100 110 010 001 101 111 011"),
    _digits("01 03 04 12 15 23 26 37 45 47 56 67"),
    _digits("0321 0154 0473 1265 2376 4567"),
)
_TYPES = {
    15: (_POINT, 1),
    1: (_LINE, 2),
    8: (_LINE, 3),
    2: (_TRIANGLE, 3),
    9: (_TRIANGLE, 6),
    3: (_QUADRILATERAL, 4),
    16: (_QUADRILATERAL, 8),
    10: (_QUADRILATERAL, 9),
    4: (_TETRAHEDRON, 4),
    11: (_TETRAHEDRON, 10),
    5: (_HEXAHEDRON, 8),
    17: (_HEXAHEDRON, 20),
    12: (_HEXAHEDRON, 27),
}
_PRISMS_AND_PYRAMIDS = (6, 7, 13, 14, 18, 19)


def shape_and_size(code: int) -> tuple[Shape, int]:
    """The shape of a type of element, and its number of nodes."""
    if code in _TYPES:
        return _TYPES[code]
    if code in _PRISMS_AND_PYRAMIDS:
        raise mixed_cells()
    raise Refusal(
        f"has elements of type {code}, so it is damaged or of order 3 or above. Generate it with: "
        "gmsh -order 2"
    )
