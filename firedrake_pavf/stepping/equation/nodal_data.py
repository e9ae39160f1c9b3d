"""The values that one Dirichlet condition gives its nodes, mostly without Firedrake's help."""

from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake import DirichletBC, Function
from ufl import as_ufl
from ufl.classes import Expr

from ...backend.vectors import components, read, write
from ...backend.watching import Watch, inputs
from ...solvers.problems.layout import on_the_nodes_of
from ...structure.probes import is_plain_lagrange
from ...symbolic.entries import shaped
from ...symbolic.forms import followers, nonlocal_operators
from ...symbolic.formulas import Formula, formula
from ...symbolic.scalars import entries, summands
from ...symbolic.signals import is_uniform, split_uniform
from ...system import dirichlet_nodes
from .numbers import number, numbers_in
from .time_variables import TimeVariables


def with_data(bc: DirichletBC, data: Expr) -> DirichletBC:
    """A condition on the nodes of `bc`."""
    return on_the_nodes_of(bc)(bc.function_space(), data, bc.sub_domain)


class NodalData:
    """Takes a time to the values of the `data` of `bc` on its `nodes` in a level.

    Firedrake takes milliseconds to apply a condition. So it applies only what is free of the time,
    and NumPy combines that: by any formula where the nodes are points, and otherwise linearly.
    """

    def __init__(self, bc: DirichletBC, data: Expr, scratch: Function, time: TimeVariables) -> None:
        self.nodes = np.flatnonzero(dirichlet_nodes(scratch, [bc]))
        self._bc = bc
        self._data = data
        self._scratch = scratch
        self._time = time
        self._fixed: list[tuple[DirichletBC, np.ndarray]] = []
        self._watched = [bc.function_space().mesh().unique().coordinates]
        self._terms: list[tuple[Formula, np.ndarray]] | None = None
        try:
            self._terms = self._separated()
        except NotImplementedError:
            self._fixed = []
        self._watch = Watch(self._watched)

    def refresh(self) -> None:
        """Take the present values of the coefficients."""
        if self._watch.changed(self._scratch.comm):
            for bc, values in self._fixed:
                values[:] = self._applied(bc)
            self._watch.accept()

    def __call__(self, time: float) -> np.ndarray:
        if self._terms is None:
            return self._by_firedrake(time)
        values = np.zeros(len(self.nodes))
        with np.errstate(all="ignore"):
            for signal, pattern in self._terms:
                values += signal(time) * pattern
        return values

    def _separated(self) -> list[tuple[Formula, np.ndarray]]:
        time = self._time
        data = self._data
        if type(self._bc).apply is not DirichletBC.apply or nonlocal_operators(data):
            raise NotImplementedError
        if not time.moves(data):
            return [(lambda _: np.float64(1), self._kept(self._bc, data))]
        space = self._bc.function_space()
        element = components(space)[0].element
        has_points = is_plain_lagrange(element) or element.family() == "Kong-Mulder-Veldhuizen"
        scalars = entries(data)
        numbers = numbers_in(data)

        def pattern(value: Expr, where: Callable[[int], bool]) -> np.ndarray:
            whole = shaped([value * where(i) for i in range(len(scalars))], data.ufl_shape)
            return self._kept(with_data(self._bc, whole), whole)

        def leaf(node: Expr) -> Formula | None:
            if is_uniform(node, numbers) or time.moves(node):
                return number(node, [time.t, time.clock])
            values = pattern(node, lambda i: True)
            return lambda _: values

        terms = []
        for index, scalar in enumerate(scalars):
            pieces = (x for term in summands(scalar, time.t) for x in summands(term, time.clock))
            parts = (
                [(scalar, as_ufl(1))] if has_points else [split_uniform(x, numbers) for x in pieces]
            )
            for signal, rest in parts:
                if time.moves(rest):
                    raise NotImplementedError
                terms.append((formula(signal, leaf), pattern(rest, partial(int.__eq__, index))))
        return terms

    def _kept(self, bc: DirichletBC, data: Expr) -> np.ndarray:
        self._watched += inputs([data])
        self._fixed.append((bc, self._applied(bc)))
        return self._fixed[-1][1]

    def _applied(self, bc: DirichletBC) -> np.ndarray:
        bc.apply(self._scratch)
        return read(self._scratch)[self.nodes]

    def _by_firedrake(self, time: float) -> np.ndarray:
        for follower in followers(self._data):
            write(follower, follower.at(time))
        t = self._time.t
        now = read(t)
        try:
            write(t, np.array([time]))
            return self._applied(self._bc)
        finally:
            write(t, now)
