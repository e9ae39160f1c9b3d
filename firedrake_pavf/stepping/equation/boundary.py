"""Dirichlet data, at any time."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from firedrake import DirichletBC, Function
from ufl.classes import Expr

from ... import roundoff
from ...backend.internals import boundary_expression
from ...backend.vectors import norms, on_any_rank, read, shares_values, write
from ...structure.probes import random_generator
from ...symbolic.forms import terminals
from ...system import check_finite, dirichlet_nodes, not_finite
from ..state.horizon import time_roundoff
from .nodal_data import NodalData, with_data
from .time_variables import TimeVariables

_HALF_THE_DIGITS = math.sqrt(roundoff.EPSILON)
_RUN_UP = 1000  # margins, over which smooth data change far more than over two
_Placed = list[tuple[NodalData, np.ndarray]]  # conditions, and their places among all nodes


class Boundary:
    """The Dirichlet conditions of u or of μ, as they were at the last `try_to_refresh`.

    Attributes
    ----------
    conditions
        The user's, after those that they imply.
    free
        A mask of the degrees of freedom that no condition fixes.
    given
        A mask of those that the user's own conditions fix.
    nodes
        The numbers of those that get values from the `applied` conditions.
    """

    def __init__(
        self,
        u: Function,
        given: Sequence[DirichletBC],
        implied: Iterable[DirichletBC],
        time: TimeVariables,
    ) -> None:
        self._implied = list(implied)
        self.conditions = (*self._implied, *given)
        self._u = u
        self._time = time
        self._scratch = Function(u.function_space())
        self.free = ~dirichlet_nodes(u, self.conditions)
        self.given = dirichlet_nodes(u, given)
        self._read_data()
        self.moving = self._moves()

    @cached_property
    def corners(self) -> np.ndarray:
        """A mask of the degrees of freedom at which two conditions meet."""
        counts = sum(1 * dirichlet_nodes(self._u, [bc]) for bc in self.conditions)
        return np.broadcast_to(counts, self.free.shape) > 1

    def _read_data(self) -> None:
        data = [boundary_expression(bc) for bc in self.conditions]
        # Data that are u itself hold the boundary where it is, so there is nothing to apply.
        given = [pair for pair in zip(self.conditions, data, strict=True) if not self._is_u(*pair)]
        self.data = data
        self.expressions = [self._time.with_followers(g) for _, g in given]
        self.applied = [
            bc if ours is g else with_data(bc, ours)
            for (bc, g), ours in zip(given, self.expressions, strict=True)
        ]
        self.nodes = np.flatnonzero(dirichlet_nodes(self._u, self.applied))
        self._of_values = self._nodal(self.applied, self.expressions)
        self._last: tuple[float, np.ndarray] | None = None
        vars(self).pop("_of_rates", None)
        write(self._scratch, np.ones(self.free.size))
        kept = [bc for bc, _ in given]
        for bc, g in zip(self.conditions, data, strict=True):
            if bc not in kept or self._time.moves(g):
                bc.zero(self._scratch)
        # The nodes whose present values say nothing of those to come.
        self.unsettled = read(self._scratch) == 0

    def _nodal(self, conditions: Sequence[DirichletBC], data: Sequence[Expr]) -> _Placed:
        pairs = zip(conditions, data, strict=True)
        found = (NodalData(bc, g, self._scratch, self._time) for bc, g in pairs)
        return [(each, np.searchsorted(self.nodes, each.nodes)) for each in found]

    def _moves(self) -> bool:
        return any(map(self._time.moves, self.expressions))

    def _is_u(self, bc: DirichletBC, data: Expr) -> bool:
        """Whether the data are the values of u. Any other dependence on u is refused."""
        u = self._u
        if not any(shares_values(x, u) for x in terminals(data) if isinstance(x, Function)):
            return False
        values = read(u)
        trial = random_generator(u.function_space()).uniform(1, 2, values.size)
        write(self._scratch, trial)
        try:
            write(u, trial)
            bc.apply(self._scratch)
        finally:
            write(u, values)
        differs = not np.allclose(read(self._scratch), trial, rtol=roundoff.SINGLE)
        if on_any_rank(u.comm, differs or self._time.moves(data)):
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
        """Take up new expressions. False means that a new `Boundary` is needed."""
        if self.replaced():
            if self._implied:
                return False
            self._read_data()
        self._last = None
        for each, _ in (*self._of_values, *vars(self).get("_of_rates", ())):
            each.refresh()
        return self.moving == self._moves()

    def jump(self, time: float, margin: float) -> bool:
        """Whether the data change more within `margin` of a time than they do just before that."""
        a, b, c = (self.lift(time + x * margin) for x in (-_RUN_UP, -1, 1))
        before, across, size = (norms(self._u.comm, x, [slice(None)]) for x in (b - a, c - b, b))
        return bool(across > before + roundoff.ASSEMBLY * size)

    def lift(self, time: float) -> np.ndarray:
        """A level that is zero but for the data of this time."""
        return self.imposed(np.zeros(self.free.size), time)

    def imposed(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with the data of the given time on the constrained nodes."""
        if not self.applied:
            return values
        result = values.copy()
        result[self.nodes] = self.at(time)
        return result

    def at(self, time: float) -> np.ndarray:
        """The data on the `nodes`."""
        if self._last and self._last[0] == time:
            return self._last[1]
        # Round-off in a sum of steps can pass the last time at which the data are defined.
        for nearby in (time, time - time_roundoff(time), time + time_roundoff(time)):
            values = self._evaluated(self._of_values, nearby)
            if not on_any_rank(self._u.comm, not np.isfinite(values).all()):
                self._last = time, values
                return values
        raise not_finite("The Dirichlet data")

    def rates(self, time: float, dt: float) -> np.ndarray:
        """The time derivative of the data, and zero on the other nodes.

        Where UFL's formula is 0/0, as for t√t at t = 0, a one-sided difference takes its place.
        """
        rates = self._evaluated(self._of_rates, time)
        for direction in (-1, 1):
            if on_any_rank(self._u.comm, not np.isfinite(rates).all()):
                nearby = time + direction * _HALF_THE_DIGITS * math.copysign(
                    abs(dt) + abs(time), dt
                )
                change = self._evaluated(self._of_values, nearby) - self.at(time)
                rates = np.where(np.isfinite(rates), rates, change / (nearby - time))
        check_finite(self._scratch, rates, "The rate of the Dirichlet data")
        result = np.zeros(self.free.size)
        result[self.nodes] = rates
        return result

    @cached_property
    def _of_rates(self) -> _Placed:
        rates = list(map(self._time.rate, self.expressions)) if self.moving else []
        return self._nodal(list(map(with_data, self.applied, rates)), rates)

    def _evaluated(self, conditions: _Placed, time: float) -> np.ndarray:
        values = np.zeros(len(self.nodes))
        for data, places in conditions:
            values[places] = data(time)
        return values
