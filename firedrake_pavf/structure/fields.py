"""Some of the fields of a mixed space."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from numbers import Integral

import numpy as np
from firedrake import DirichletBC, TestFunction, TrialFunction, dx, inner, split
from firedrake.functionspaceimpl import WithGeometry
from ufl import Form

from ..backend.internals import enclosing_spaces
from ..backend.vectors import field_slices, main_mesh, meshes
from ..symbolic.entries import merged, simplified
from ..symbolic.forms import total


class Fields:
    """Some fields of u: their `numbers`, their `entries` in its value and `dofs` in its array."""

    def __init__(self, numbers: Iterable[int], space: WithGeometry) -> None:
        self.numbers = tuple(sorted(numbers))
        self.space = space
        ends = accumulate((field.value_size for field in space), initial=0)
        self.ranges = [range(*pair) for pair in pairwise(ends)]  # of all fields
        self.entries = frozenset(i for number in self.numbers for i in self.ranges[number])
        slices = field_slices(space)
        self.slices = [slices[number] for number in self.numbers]
        self.dofs = np.zeros(slices[-1].stop, dtype=bool)
        for part in self.slices:
            self.dofs[part] = True

    def __bool__(self) -> bool:
        return bool(self.numbers)

    def __or__(self, other: "Fields") -> "Fields":
        return Fields({*self.numbers, *other.numbers}, self.space)

    def __sub__(self, other: "Fields") -> "Fields":
        return Fields(set(self.numbers).difference(other.numbers), self.space)

    def __invert__(self) -> "Fields":
        return Fields(set(range(len(self.space))).difference(self.numbers), self.space)

    def each(self) -> list["Fields"]:
        return [Fields([number], self.space) for number in self.numbers]

    def product(self) -> Form:
        """The L² product of these fields."""
        mu = TrialFunction(self.space)
        v = TestFunction(self.space)
        if len(self.numbers) == len(self.space) and len(meshes(self.space)) == 1:
            return inner(mu, v) * dx(domain=main_mesh(self.space))
        return total(
            inner(split(mu)[i], split(v)[i]) * dx(domain=self.space[i].mesh().unique())
            for i in self.numbers
        )


def block(form: Form, rows: Fields | None, columns: Fields | None = None) -> Form:
    """The terms with the test functions of some fields and the trial functions of others."""
    pairs = zip(() if form.empty() else form.arguments(), (rows, columns), strict=False)
    chosen = {a: merged(fields.entries, a, None) for a, fields in pairs if fields is not None}
    return simplified(form, chosen)


def field_of(bc: DirichletBC) -> int:
    """The number of the field that a condition is on."""
    return enclosing_spaces(bc)[0 if bc.function_space().component is None else 1].index or 0


def checked_numbers(name: str, numbers: Iterable[int], count: int) -> list[int]:
    """The user's argument `name` as a list. Raises unless it numbers some of `count` fields."""
    listed = list(numbers) if isinstance(numbers, Iterable) else [numbers]
    if any(isinstance(n, bool) or not isinstance(n, Integral) for n in listed):
        raise TypeError(
            f"{name} must list fields of u by number, as in {name}=[1], but got {numbers!r}."
        )
    if listed and count == 1:
        raise ValueError(
            f"{name} needs u in a mixed space such as V * V, but u has a single field. Give each "
            "such field a space of its own."
        )
    if any(not 0 <= n < count for n in listed) or len(set(listed)) < len(listed):
        raise ValueError(
            f"{name}={listed} does not fit u. List each field once, by a number from 0 to "
            f"{count - 1}."
        )
    return list(map(int, listed))
