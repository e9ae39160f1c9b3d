"""The constraints of a system, as the rest of a stepper uses them."""

import sys
from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError, Function
from numpy.linalg import norm

from ...backend.assembly import VectorAssembler
from ...backend.vectors import norms, scalar, summed, write
from ...solvers.planner import Planner
from ...solvers.problems.formulation import applied
from ...structure.fields import Fields, block
from ...structure.probes import random_generator
from ...symbolic.forms import depends_on, substitute, total
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import Projected, Shown, Trace
from .holonomic import HolonomicConstraints, HolonomicProjection, Tangent, holonomic_constraints
from .mass_solver import MassSolver
from .rates import Rates

# Defects, as shares of that of a rough field: one that is round-off, and one that may be.
_MET = 8 * sys.float_info.epsilon
_NOISE = 1e-11
_ROUNDS = 20  # of Newton's method, which needs a few
_UNBALANCED = 1e-2  # of the data at a node: more than interpolating them explains


class Constraints:
    """Levels have zero for the multipliers. Only `with_multipliers` finds their values.

    Attributes
    ----------
    are_strict
        Whether any bind u.
    are_curved
        Whether they are nonlinear in u, so that a step meets them at its Gauss points only.
    are_timed
        Whether their forms contain t.
    do_work
        Whether they can, because data or a source enter them.
    impulse
        That of the multipliers in the last projection.
    """

    def __init__(
        self,
        system: SemiDiscreteSystem,
        planner: Planner,
        trace: Trace,
        mass_solver: MassSolver,
        solved: Callable[[np.ndarray, float], np.ndarray],
    ) -> None:
        """`solved` makes the algebraic fields of a level right at a given time."""
        self._system = system
        self._planner = planner
        self._trace = trace
        self._mass_solver = mass_solver
        self._solved = solved
        self._rates = Rates(system, planner, mass_solver)
        is_linear = bool(system.elimination.nodal_mu) and not depends_on(
            system.forms.constraint, system.u
        )
        self.are_strict = bool(self._rates.strict)
        self.are_curved = self.are_strict and not is_linear
        self.do_work = (
            system.boundary_mu.open or not block(system.forms.source, system.multipliers).empty()
        )
        terms = total([system.forms.constraint, block(system.forms.source, system.multipliers)])
        self.are_timed = depends_on(terms, system.time.clock)
        self.impulse = np.zeros(system.stepped.size)
        self._rough = random_generator(system.space).uniform(-1, 1, system.stepped.size)
        self._null_space = system.conditions.null_space.only(system.multipliers.dofs)
        self._state = Function(system.space)
        self._impulse = Function(system.space)
        force = applied(substitute(system.forms.reaction, {system.u: self._state}), self._impulse)
        self._force = VectorAssembler(force, system.parameters)

    def refresh(self, structure_changed: bool) -> None:
        self._rates.refresh()
        if structure_changed:
            vars(self).pop("_holonomic", None)
        elif holonomic := vars(self).get("_holonomic"):
            holonomic.refresh()

    @cached_property
    def _holonomic(self) -> HolonomicConstraints | None:
        return holonomic_constraints(self._system, self._planner, self._mass_solver)

    def rates(self, values: np.ndarray, time: float) -> np.ndarray:
        """uₜ, with the multipliers in their entries."""
        self._rates.load(values, time)
        return self._rates.rates()

    def with_multipliers(self, values: np.ndarray, time: float) -> np.ndarray:
        shown = np.where(self._system.multipliers.dofs, self.rates(values, time), values)
        return self._trace.note(shown, Shown(time), values)

    def projected(
        self, values: np.ndarray, time: float, before: np.ndarray | None = None
    ) -> np.ndarray:
        """`values`, projected onto the constraints, with any holonomic ones as `before`."""
        system = self._system
        rates = self._rates
        if before is not None and (holonomic := self._holonomic):
            system.time.set_clock(time)

            def stretch(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                middle = (x + before) / 2
                return holonomic.change(middle, x - before), holonomic.change(
                    middle, self._rough * x
                )

            def shorten(x: np.ndarray) -> np.ndarray:
                return holonomic.undoing(x, (x + before) / 2, x - before)

            linked, rounds = self._newton(values, time, holonomic.fields, stretch, shorten)
            if rounds:
                values = self._trace.note(
                    linked, HolonomicProjection(time, rounds, holonomic), values, before
                )

        def defect(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rates.load(x, time)
            return rates.defect(), rates.defect(self._rough)

        def push(x: np.ndarray) -> np.ndarray:
            move = rates.projection()
            self.impulse = self.impulse + move * system.multipliers.dofs
            return move * system.stepped

        self._check_balance(values, time)
        self.impulse = np.zeros_like(values)
        if not rates.strict:
            return values
        new, rounds = self._newton(values, time, rates.strict, defect, push)
        return self._trace.note(new, Projected(time, rounds, before is not None), values)

    def _newton(
        self,
        values: np.ndarray,
        time: float,
        fields: Fields,
        measure: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        move: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[np.ndarray, int]:
        """Newton's result and its moves. `measure` gives the defect, and that of a rough field."""
        system = self._system
        sizes = np.full(1, sys.float_info.min)
        previous = np.inf
        for moves in range(_ROUNDS):
            defect, rough = measure(values)
            defects = norms(system.comm, self._null_space.balanced(defect), fields.slices)
            sizes = np.maximum(np.maximum(sizes, defects), norms(system.comm, rough, fields.slices))
            excess = (defects / sizes).max()
            if excess <= _MET or previous / 2 < excess < _NOISE:
                return values, moves
            if not np.isfinite(excess):
                break
            values = self._solved(values + move(values), time)
            previous = excess
        raise ConvergenceError(f"no state nearby meets the constraints at t = {time:.12g}")

    def tangent(self, values: np.ndarray, time: float, direction: np.ndarray) -> np.ndarray:
        """`direction`, without what would take `values` off the constraints."""
        system = self._system
        system.time.set_clock(time)
        # The solvers expect the size of a field, and a direction has any.
        unit = system.norms(direction).max() / (system.norms(values).max() or 1) or 1
        given = direction
        direction = direction / unit
        if self._holonomic:
            direction = direction + self._holonomic.undoing(values, values, direction)
        if self._rates.strict:
            self._rates.load(values, time)
            direction = self._rates.tangent(direction)
        how = Tangent(time, self._holonomic)
        return self._trace.note(unit * direction * system.stepped, how, values, given)

    def kick(self, values: np.ndarray, time: float, impulse: np.ndarray) -> np.ndarray:
        """The change that an impulse of the multipliers makes."""
        self._system.time.set_clock(time)
        return self._mass_solver(values, self._force_of(values, impulse))

    def prevented(self, values: np.ndarray) -> np.ndarray:
        """The change that the multipliers alone would make in a step."""
        time = scalar(self._system.time.clock)
        return self.kick(values, time, self._system.time.step_size * self.rates(values, time))

    def _force_of(self, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        write(self._state, values)
        write(self._impulse, multipliers)
        return self._force()

    def _check_balance(self, values: np.ndarray, time: float) -> None:
        """Refuse data that do not balance, where a multiplier is fixed only up to a constant.

        The constraints of such a multiplier add up to the net flux through the boundary.
        Interpolation may turn the data at a node by a small angle, and at a corner one condition
        overrules another, so those shares of the flux are let through.
        """
        system = self._system
        if not (self.do_work and len(self._null_space.ones)):
            return
        mu = self._rates.load(values, time)
        sources = self._rates.unmet(0)
        rough = abs(self._rates.unmet(self._rough))
        unmet = self._rates.unmet(1)
        for ones in self._null_space.ones:
            normal = self._force_of(values, ones)
            doubtful = sliding = 0.0
            for part, number in zip(system.fields, (~system.multipliers).numbers, strict=True):
                field = system.space[number]
                normals = normal[part].reshape(-1, field.block_size)
                velocities = mu[part].reshape(-1, field.block_size)
                fluxes = abs((normals * velocities).sum(axis=1))
                turned = _UNBALANCED * norm(normals, axis=1) * norm(velocities, axis=1)
                doubtful += np.minimum(fluxes, turned).sum()
                sliding += turned.sum()
            doubtful += abs(ones) @ (_UNBALANCED * abs(sources) + _NOISE * rough)
            corners = (normal * mu)[system.boundary.corners].sum()
            totals = summed(system.comm, [ones @ unmet, doubtful, corners, sliding])
            net, doubtful, corners, sliding = totals
            if abs(net) > doubtful + min(abs(corners), sliding):
                raise ValueError(
                    f"The constraints cannot be met at t = {time:.12g}: the Dirichlet data and the "
                    f"source leave a net flux of {abs(net):.3g} through a closed boundary. Make "
                    "what flows in equal what flows out, or leave an outlet without data. Where "
                    "two conditions meet, the later one holds, so list a closed side after a "
                    "sliding lid."
                )
