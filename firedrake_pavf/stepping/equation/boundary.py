"""Dirichlet data, at any time."""

import sys
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake import Constant, DirichletBC, Function
from ufl.classes import Expr

from ...backend.internals import boundary_expression
from ...backend.vectors import norms, on_any_rank, read, scalar, write
from ...solvers.problems.layout import on_the_nodes_of
from ...structure.probes import random_generator
from ...symbolic.forms import depends_on, terminals, time_derivative
from ...system import HamiltonianSystem, check_finite, free_nodes

_RUN_UP = 1000  # margins, over which smooth data change far more than over two
_SAME = 1e-6  # above the error of projecting data, and far below the differences of random ones


class Boundary:
    """The Dirichlet conditions of a system, as they were at the last `refresh`."""

    def __init__(self, system: HamiltonianSystem, t: Constant | Function) -> None:
        self.conditions, self._u, self._t = system.bcs, system.u, t
        self._scratch = Function(system.u.function_space())
        self.free = free_nodes(system)
        self._read_data()
        self.moving = self._moves()

    def _read_data(self) -> None:
        data = [boundary_expression(bc) for bc in self.conditions]
        # Data that are u itself hold the boundary where it is, so there is nothing to apply.
        given = [pair for pair in zip(self.conditions, data, strict=True) if not self._is_u(*pair)]
        self.data, self.applied = data, [bc for bc, _ in given]
        self.expressions = [g for _, g in given]
        vars(self).pop("_of_rates", None)
        write(self._scratch, np.ones(self.free.size))
        for bc, g in zip(self.conditions, data, strict=True):
            if bc not in self.applied or depends_on(g, self._t):
                bc.zero(self._scratch)
        # The nodes whose present values say nothing of those to come.
        self.unsettled = read(self._scratch) == 0

    def _moves(self) -> bool:
        return any(depends_on(g, self._t) for g in self.expressions)

    def _is_u(self, bc: DirichletBC, data: Expr) -> bool:
        """Whether the data are the values of u. Any other dependence on u is refused."""
        u = self._u
        shared = any(
            np.may_share_memory(theirs.data_ro, ours.data_ro)
            for terminal in terminals(data)
            if isinstance(terminal, Function)
            for theirs in terminal.dat
            for ours in u.dat
        )
        if not on_any_rank(u.comm, shared):
            return False
        values = read(u)
        trial = random_generator(u.function_space()).uniform(1, 2, values.size)
        write(self._scratch, trial)
        try:
            write(u, trial)
            bc.apply(self._scratch)
        finally:
            write(u, values)
        differs = not np.allclose(read(self._scratch), trial, rtol=_SAME)
        if on_any_rank(u.comm, differs or depends_on(data, self._t)):
            raise ValueError(
                "The Dirichlet data are an expression in u, which a step cannot keep true. To fix "
                "them at their present values, interpolate them into a new Function. To tie "
                "fields together on the boundary, add a penalty integral to H."
            )
        return True

    def replaced(self, data: Sequence[Expr] = ()) -> bool:
        """Whether a condition has been given another expression since it had `data`, or ours."""
        pairs = zip(map(boundary_expression, self.conditions), data or self.data, strict=True)
        return any(now is not then and not now == then for now, then in pairs)  # noqa: SIM201

    def try_to_refresh(self) -> bool:
        """Take up new expressions. False means that they have begun or ceased to move with t."""
        if self.replaced():
            self._read_data()
        return self.moving == self._moves()

    def jump(self, time: float, margin: float) -> bool:
        """Whether the data change more within `margin` of a time than they do just before that."""
        zero = np.zeros(self.free.size)
        a, b, c = (self.imposed(zero, time + x * margin) for x in (-_RUN_UP, -1, 1))
        before, across, size = (norms(self._u.comm, x, [slice(None)]) for x in (b - a, c - b, b))
        return bool(across > before + _RUN_UP * sys.float_info.epsilon * size)

    def imposed_now(self, values: np.ndarray) -> np.ndarray:
        return self.imposed(values, scalar(self._t))

    def imposed(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with the data of the given time on the constrained nodes."""
        return self._with(self.applied, values, time)

    def rates(self, time: float) -> np.ndarray:
        """Those of the data, and zero on the other nodes."""
        return self._with(self._of_rates, np.zeros(self.free.size), time)

    @cached_property
    def _of_rates(self) -> list[DirichletBC]:
        pairs = zip(self.applied, self.expressions, strict=True) if self.moving else ()
        return [
            on_the_nodes_of(bc)(bc.function_space(), time_derivative(g, self._t), bc.sub_domain)
            for bc, g in pairs
        ]

    def _with(self, conditions: list[DirichletBC], values: np.ndarray, time: float) -> np.ndarray:
        if not conditions:
            return values
        write(self._scratch, values)
        now = read(self._t)
        try:
            write(self._t, np.array([time]))
            for bc in conditions:
                bc.apply(self._scratch)
        finally:
            write(self._t, now)
        result = read(self._scratch)
        check_finite(self._scratch, result, "The Dirichlet data")
        return result
