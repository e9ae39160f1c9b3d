"""The space in which a step is solved: one copy of V for δ, and perhaps a second for μ."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    MixedFunctionSpace,
    VectorFunctionSpace,
)
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr

from ...backend.internals import have_same_nodes
from ...backend.vectors import (
    Component,
    columns,
    compact,
    components,
    field_slices,
    has_real,
    is_mixed,
    on_any_rank,
)
from ...structure.fields import Fields, field_of
from ...structure.null_space import NullSpace, pin_conditions
from ...symbolic.entries import flattened, shaped


@dataclass(frozen=True)
class Conditions:
    """What a solver must know of a space."""

    dirichlet: tuple[DirichletBC, ...]
    free: np.ndarray  # a mask of the degrees of freedom that those leave free
    null_space: NullSpace
    multipliers: tuple[int, ...] = ()  # numbers of fields
    defined: tuple[int, ...] = ()  # As for multipliers, their errors do not outlast a step.
    for_mu: "Conditions | None" = None  # if μ is fixed on other nodes than u

    @cached_property
    def unknown(self) -> np.ndarray:
        return self.free & ~self.null_space.pins.any(axis=0)


class Layout:
    """`copies` copies of V as one space.

    If `interleave` is set and all components share a scalar element, they form one vector
    space. Its matrices can be stored by blocks, which halves the time of a triangular solve.
    """

    def __init__(
        self, V: WithGeometry, copies: int, conditions: Conditions, interleave: bool
    ) -> None:
        self._V = V
        self.copies = copies
        self._conditions = conditions
        for_mu = conditions.for_mu or conditions
        self._of_copies = [for_mu if copy % 2 else conditions for copy in range(copies)]
        unmeasured = *conditions.multipliers, *conditions.defined
        self._measured = [i for i in range(len(V)) if i not in unmeasured]
        parts = components(V)
        size = conditions.free.size
        self.components_of_u = parts
        differ = conditions.free != self._of_copies[-1].free
        # The entries in which the two equations change places; see `formulation.with_mu`.
        self.exchanged = frozenset(
            i
            for part in (parts if conditions.for_mu else ())
            if on_any_rank(V.comm, differ[part.dofs].any())
            for i in part.values
        )
        self.is_saddle = bool(conditions.multipliers or self.exchanged)
        # places[c][i] is where degree of freedom i of copy c lies in the solver's vector.
        self.places: list[slice | np.ndarray] = [
            slice(c * size, (c + 1) * size) for c in range(copies)
        ]
        uniform = all(p.is_like(parts[0]) and len(p.values) == 1 for p in parts) and not has_real(V)
        if copies == 1 and not is_mixed(V):
            self.space = V
        elif interleave and uniform and parts[0].element.reference_value_shape == ():
            width = copies * len(parts)
            self.space = VectorFunctionSpace(parts[0].mesh, parts[0].element, dim=width)
            first = np.empty(size, dtype=np.intp)
            for index, part in enumerate(parts):
                first[part.dofs] = np.arange(index, copies * size, width)
            self.places = [compact(first + c * len(parts)) for c in range(copies)]
        else:
            # Unnamed, so that fieldsplit numbers the fields.
            fields = list(map(_unnamed, V))
            self.space = _joined(fields * copies)
        self.size = copies * size
        self.constrained = np.flatnonzero(self.gather([~each.unknown for each in self._of_copies]))
        others = [np.zeros(size)] * (copies - 1)
        self.null_space = conditions.null_space.moved(
            lambda x: self.gather([x, *others]), self.size
        )

    @cached_property
    def fields(self) -> list[slice | np.ndarray]:
        """Where each field of the first copy lies, apart from multipliers."""
        return [self._placed(0, field_slices(self._V)[i]) for i in self._measured]

    @cached_property
    def components(self) -> list[Component]:
        """The components of all copies, as parts of the whole space."""
        width = self._V.value_size
        return [
            replace(
                part,
                dofs=self._placed(copy, part.dofs),
                values=range(copy * width + part.values.start, copy * width + part.values.stop),
            )
            for copy in range(self.copies)
            for part in self.components_of_u
        ]

    @cached_property
    def membership(self) -> np.ndarray:
        """A row for each of `fields`, which marks its `components`."""
        ends = np.cumsum([field.value_size for field in self._V])
        owners = np.searchsorted(ends, [part.values.start for part in self.components], "right")
        return (owners == np.array(self._measured)[:, None]).astype(float)

    def _placed(self, copy: int, dofs: slice) -> slice | np.ndarray:
        return compact(np.arange(self.size)[self.places[copy]][dofs])

    def gather(self, arrays: list[np.ndarray]) -> np.ndarray:
        """One array for each copy, as a vector of the whole space."""
        return self.stacked(*(array[None] for array in arrays))[0]

    def stacked(self, *copies: np.ndarray | None) -> np.ndarray:
        """`gather` for each row of some arrays. None is zero, and surplus copies are ignored."""
        kept = [np.zeros_like(copies[0]) if x is None else x for x in copies[: self.copies]]
        return columns(np.concatenate(kept, axis=1, dtype=float), self._sources)

    @cached_property
    def _sources(self) -> slice | np.ndarray:
        """The inverse of `places`, since NumPy gathers far faster than it scatters."""
        numbers = np.arange(self.size)
        return compact(np.argsort(np.concatenate([numbers[place] for place in self.places])))

    def split(self, z: Expr) -> list[Expr]:
        """A function or argument of the whole space, as one expression for each copy."""
        if self.space is self._V:
            return [z]
        flat = flattened(z)
        width = self._V.value_size
        starts = range(0, len(flat), width)
        return [shaped(flat[start : start + width], self._V.value_shape) for start in starts]

    def homogeneous(self) -> list[DirichletBC]:
        """Zero conditions on the same nodes of each copy. Not for an interleaved space."""
        result = []
        pins = pin_conditions(self._conditions.null_space, self._V)
        for copy, conditions in enumerate(self._of_copies):
            for bc in (*conditions.dirichlet, *pins):
                given = bc.function_space()
                field = field_of(bc)
                space = self.space
                if len(space) > 1:
                    space = space.sub(copy * len(self._V) + field)
                if given.component is not None:
                    space = space.sub(given.component)
                result.append(on_the_nodes_of(bc)(space, 0, bc.sub_domain))
        return result

    def repeated(self, times: int) -> "Layout":
        """So many copies, with the vectors of a `StackedLayout` unless this is interleaved."""
        if times == 1:
            return self
        return Layout(self._V, times * self.copies, self._conditions, interleave=False)

    def function(self) -> Function:
        """A new Function in the whole space."""
        return Function(self.space)


def some_fields(chosen: Fields, whole: Conditions) -> tuple[WithGeometry, Conditions]:
    """Some fields of a mixed space as a space of their own, with their conditions."""
    V = chosen.space
    numbers = chosen.numbers
    fields = [_unnamed(V[number]) for number in numbers]
    space = _joined(fields)
    conditions = []
    for bc in whole.dirichlet:
        given = bc.function_space()
        index = field_of(bc)
        if index in numbers:
            part = space.sub(numbers.index(index)) if len(fields) > 1 else space
            part = part if given.component is None else part.sub(given.component)
            conditions.append(on_the_nodes_of(bc)(part, 0, bc.sub_domain))
    free = whole.free[chosen.dofs]
    null_space = whole.null_space.only(chosen.dofs).moved(lambda x: x[chosen.dofs], free.size)
    return space, Conditions(tuple(conditions), free, null_space)


class StackedLayout:
    """The vectors of a `Layout` for several stages, one after the other, described in its terms."""

    def __init__(self, single: Layout, stages: int) -> None:
        def stacked(dofs: slice | np.ndarray) -> np.ndarray:
            return np.arange(self.size).reshape(stages, single.size)[:, dofs].ravel()

        self.space = single.space
        self.copies = single.copies
        self.shape = (stages, single.size)
        self.size = stages * single.size
        self.components_of_u = single.components_of_u
        self.membership = single.membership
        self.constrained = stacked(single.constrained)
        self.null_space = single.null_space
        self.fields = [compact(stacked(field)) for field in single.fields]
        self.components = [replace(c, dofs=compact(stacked(c.dofs))) for c in single.components]


def _joined(fields: list[WithGeometry]) -> WithGeometry:
    """Only in a mixed space does one rank own a field in the Real space."""
    return fields[0] if len(fields) == 1 and not has_real(fields[0]) else MixedFunctionSpace(fields)


def _unnamed(field: WithGeometry) -> WithGeometry:
    return FunctionSpace(field.mesh().unique(), field.ufl_element())


def on_the_nodes_of(bc: DirichletBC) -> type[DirichletBC]:
    """A class of conditions with the nodes of `bc`, which a subclass may have chosen itself.

    Fieldsplit and multigrid make their conditions from the class alone.
    """

    class SameNodes(DirichletBC):
        @cached_property
        def nodes(self) -> np.ndarray:
            if have_same_nodes(self.function_space(), bc.function_space()):
                return np.asarray(bc.nodes)
            return super().nodes

    return SameNodes
