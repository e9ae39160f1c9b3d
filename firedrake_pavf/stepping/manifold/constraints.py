"""The constraints of a system, as the rest of a stepper uses them."""

from collections.abc import Callable, Iterator

import numpy as np
from firedrake import ConvergenceError
from numpy.linalg import norm

from ... import roundoff
from ...backend.vectors import norms, scalar, summed
from ...limits import MOST_ITERATIONS
from ...magnitudes import VISIBLE
from ...solvers.planner import Planner
from ...structure.fields import Fields, block
from ...structure.probes import random_generator
from ...symbolic.forms import depends_on, total
from ..equation.caching import cached_by
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import Moved, Shown, Trace
from .consistency import Consistency
from .holonomic import HolonomicConstraints, holonomic_constraints
from .rates import Rates
from .riesz_map import RieszMap


class Constraints:
    """Projects levels onto the constraints, and finds the multipliers, for which levels have zero.

    Attributes
    ----------
    are_strict
        Whether any constraints bind u.
    are_curved
        Whether those are nonlinear in u, so that a step meets them at its Gauss points only.
    do_work
        Whether they can change the energy, because data or a source enter them.
    impulse
        The impulse of the multipliers in the last projection.
    """

    def __init__(
        self,
        system: SemiDiscreteSystem,
        planner: Planner,
        trace: Trace,
        riesz_map: RieszMap,
        solved: Consistency,
    ) -> None:
        self._system = system
        self._planner = planner
        self._trace = trace
        self._riesz_map = riesz_map
        self._solved = solved
        self._rates = Rates(system, planner, riesz_map)
        constraint = system.forms.constraint
        source = block(system.forms.source, system.multipliers)
        is_linear = system.elimination.nodal_mu and not depends_on(constraint, system.u)
        self.are_strict = bool(self._rates.strict)
        self.are_curved = self.are_strict and not is_linear
        self.do_work = system.boundary_mu.open or not source.empty()
        is_timed = system.has_moving_data or depends_on(
            total([constraint, source]), system.time.clock
        )
        self._are_kept_by_steps = not (self.are_curved or is_timed)  # whatever the controls are
        self.impulse = np.zeros(system.stepped.size)
        self._rough = random_generator(system.space).uniform(-1, 1, system.stepped.size)
        self._null_space = system.conditions.null_space.only(system.multipliers.dofs)
        self._force = Evaluator[np.ndarray](system.forms, system.forms.reaction)

    @cached_by("_system.properties")
    def _holonomic(self) -> HolonomicConstraints | None:
        return holonomic_constraints(self._system, self._planner, self._riesz_map, self._trace)

    def rates(self, values: np.ndarray, time: float) -> np.ndarray:
        """uₜ, with the multipliers in their entries."""
        return self._rates.rates(values, time)

    def with_multipliers(self, values: np.ndarray, time: float) -> np.ndarray:
        """A level, with the values of its multipliers."""
        shown = np.where(self._system.multipliers.dofs, self.rates(values, time), values)
        return self._trace.note(shown, Shown(time), values)

    def projected(
        self, values: np.ndarray, time: float, before: np.ndarray | None = None
    ) -> np.ndarray:
        """`values`, projected onto the constraints, with any holonomic ones as a step `before`."""
        system = self._system
        rates = self._rates
        if before is not None and (holonomic := self._holonomic):
            system.time.set_clock(time)

            def stretch(x: np.ndarray) -> Iterator[np.ndarray]:
                return (
                    holonomic.change((x + before) / 2, y) for y in (x - before, self._rough * x)
                )

            def shorten(x: np.ndarray, solves: bool) -> np.ndarray:
                middle = self._trace.combined([1 / 2, 1 / 2], x, before)
                return holonomic.undoing(
                    x, middle, self._trace.combined([1, -1], x, before), solves
                )

            values, _ = self._newton(
                values, time, holonomic.fields, stretch, shorten, varies=False, is_curved=True
            )

        def defect(x: np.ndarray) -> Iterator[np.ndarray]:
            mu = rates.load(x, time)
            return (rates.unmet(x, y) for y in (mu, self._rough * mu))

        def push(x: np.ndarray, solves: bool) -> np.ndarray:
            return self._trace.note(rates.move() if solves else 0 * x, Moved(time), x)

        self._check_balance(values, time)
        moves: list[np.ndarray] = []
        if rates.strict:
            varies = before is None or not self._are_kept_by_steps
            values, moves = self._newton(
                values, time, rates.strict, defect, push, varies, self.are_curved
            )
        weights = [np.zeros(1), *[system.multipliers.dofs] * len(moves)]
        self.impulse = self._trace.combined(weights, values, *moves)
        return values

    def _newton(
        self,
        values: np.ndarray,
        time: float,
        fields: Fields,
        measure: Callable[[np.ndarray], Iterator[np.ndarray]],
        move: Callable[[np.ndarray, bool], np.ndarray],
        varies: bool,
        is_curved: bool,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Newton's result and its moves. `measure` gives the defect, and that of a rough field.

        Derivatives follow the moves, and may need more than the values do: one if the defect
        `varies` though it is zero, and one after the last for the second derivatives of a
        constraint that `is_curved`. For those, `move` is told to record a zero without solving.
        """
        system = self._system
        trace = self._trace
        free = system.boundary.free
        sizes = np.full(1, roundoff.TINY)
        previous = np.inf
        moves: list[np.ndarray] = []
        while True:
            defect, rough = (x * free for x in measure(values))
            defects = norms(system.comm, self._null_space.balanced(defect), fields.slices)
            sizes = np.maximum(np.maximum(sizes, defects), norms(system.comm, rough, fields.slices))
            excess = (defects / sizes).max()
            if excess <= roundoff.ARITHMETIC / 2 or previous / 2 < excess < roundoff.SOLVE:
                break
            if len(moves) == MOST_ITERATIONS or not np.isfinite(excess):
                raise ConvergenceError(f"no state nearby meets the constraints at t = {time:.12g}")
            moves.append(move(values, True))
            values = self._solved(trace.combined([1, system.stepped], values, moves[-1]), time)
            previous = excess
        for _ in range((not moves) + is_curved if trace and (moves or varies) else 0):
            moves.append(move(values, False))
            values = trace.combined([1, system.stepped], values, moves[-1])
            values = self._solved(values, time, solves=False)
        return values, moves

    def tangent(self, values: np.ndarray, time: float, direction: np.ndarray) -> np.ndarray:
        """`direction`, without what would take `values` off the constraints."""
        system = self._system
        trace = self._trace
        system.time.set_clock(time)
        # The solvers expect the size of a field, and a direction has any.
        unit = system.norms(direction).max() / (system.norms(values).max() or 1) or 1
        direction = trace.combined([1 / unit], direction)
        if self._holonomic:
            move = self._holonomic.undoing(values, values, direction)
            direction = trace.combined([1, system.stepped], direction, move)
        if self._rates.strict:
            self._rates.load(values, time)
            move = trace.note(self._rates.move(direction), Moved(time), values, direction)
            direction = trace.combined([1, 1], direction, move)
        return trace.combined([unit * system.stepped], direction)

    def kick(self, values: np.ndarray, time: float, impulse: np.ndarray) -> np.ndarray:
        """The change that an impulse of the multipliers makes."""
        self._system.time.set_clock(time)
        return self._riesz_map(values, self._force.noted(self._trace, values, impulse))

    def prevented(self, values: np.ndarray) -> np.ndarray:
        """The change that the multipliers alone would make in a step."""
        time = scalar(self._system.time.clock)
        return self.kick(values, time, self._system.time.step_size * self.rates(values, time))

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
        sources, rough, unmet = (
            self._rates.unmet(values, weights * mu) * system.boundary.free
            for weights in (0, self._rough, 1)
        )
        for ones in self._null_space.ones:
            normal = self._force(values, ones)
            doubtful = sliding = 0.0
            for part, number in zip(system.fields, system.measured.numbers, strict=True):
                field = system.space[number]
                normals = normal[part].reshape(-1, field.block_size)
                velocities = mu[part].reshape(-1, field.block_size)
                fluxes = abs((normals * velocities).sum(axis=1))
                turned = VISIBLE * norm(normals, axis=1) * norm(velocities, axis=1)
                doubtful += np.minimum(fluxes, turned).sum()
                sliding += turned.sum()
            doubtful += abs(ones) @ (VISIBLE * abs(sources) + roundoff.SOLVE * abs(rough))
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
