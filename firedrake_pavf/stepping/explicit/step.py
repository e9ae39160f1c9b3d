"""One step of Leapfrog."""

import math
import sys
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ...backend.vectors import norms, read, scalar, summed
from ...backend.watching import Watch, inputs
from ...schemes.rule import Composition, StepRule
from ...solvers.plan import Decision, Task
from ...solvers.planner import Planner
from ...symbolic.forms import depends_on
from ..equation.forcing import time_roundoff
from ..manifold.manifold import Manifold
from ..steps.step import Guess, Step, Unknowns
from .exchange import Exchange
from .limit import Limit, gains
from .separable import Point, SeparableSystem

_MOST_RESCALING = 0.02  # of the momenta: more would exceed the error of the step, as near rest
_ROUND_OFF = 20 * sys.float_info.epsilon  # of the two energies, in their sum
# An unstable mode is fast, so it shows in the change of the force long before it shows in u.
_SURGE = 2  # of that change over its record, at which the limit is measured again
Q = 0
P = 1


class _Start(NamedTuple):
    """What a step needs of its first level, which the step before has found already."""

    level: np.ndarray
    points: Sequence[Point]
    force: np.ndarray  # the μ of the positions
    energy: float


class Leapt(NamedTuple):
    """The result of a step of Leapfrog, after which the momenta may have been rescaled."""

    rule: StepRule
    time: float
    dt: float
    partitions: SeparableSystem
    rescaling: float | None


def turns_of(composition: Composition) -> list[tuple[int, float]]:
    """For each substep, the partition that moves and the fraction of dt that it reaches."""
    kicks, drifts = ([*accumulate(x[:-1]), 1] for x in (composition.kicks, composition.drifts))
    turns = [(P, kicks[0])]
    for drift, kick in zip(drifts, kicks[1:], strict=True):
        turns += [(Q, drift), (P, kick)]
    return turns


def margin_of(time: float, dt: float) -> float:
    return min(time_roundoff(time, dt) / abs(dt), 1 / 2)


def inside(time: float, dt: float, fraction: float, margin: float) -> float:
    """A time within the step, so that a load which jumps at its end counts as it is before."""
    return time + dt * min(max(fraction, margin), 1 - margin)


class ExplicitStep(Step):
    """Moves the momenta and the positions in turn, each with a clock of its own.

    Then it rescales the momenta to restore H, which costs no force. Where that would be no small
    change, `was_exact` is false, and the caller has to correct the level.
    """

    def __init__(self, manifold: Manifold, rule: StepRule, planner: Planner) -> None:
        system = manifold.system
        task = Task(system.space, system.conditions, linear=True, apart=True)
        plan = planner.plan(task)
        if plan.by_firedrake or plan.set_up_by:  # There is no form for the mass of one partition.
            plan = planner.with_defaults().plan(task)
        super().__init__(manifold, plan)
        assert rule.composition
        self._rule = rule
        self._composition = rule.composition
        self._by_nodes = planner.fast_path
        self._turns = turns_of(rule.composition)
        H = system.hamiltonian.whole
        self._timed = depends_on(H, system.time.clock)
        self._conserves = not (self._timed or system.has_unmetered_work)
        forms = [H, system.forms.operator, system.forms.mass]
        self._watch = Watch(inputs(forms, system.u, system.time.clock))
        self._build()

    def _build(self) -> None:
        system = self._system
        self._partitions = SeparableSystem(system, self.plan, self._by_nodes)
        self._exchange = Exchange(system)
        self._limit = Limit(system, self._partitions, self._exchange, self._composition)
        touched = self._exchange.damped | self._exchange.driven
        self._exchanges = [bool(partition.entries & touched) for partition in self._partitions.both]
        self._start: _Start | None = None
        self._amount: float | None = None  # of the last rescaling
        self._record = 0.0
        self._last = (read(system.u), scalar(system.time.clock), read(system.u))
        self._noise_of: tuple[float, np.ndarray] | None = None

    def _refresh(self, stretch: float | None) -> None:
        super()._refresh(stretch)
        self._exchange.forget()
        if stretch is None and self._watch.changed(self._system.comm):
            self._build()
            self._watch.accept()

    @np.errstate(all="ignore")
    def _next_level(self, levels: Sequence[np.ndarray], time: float, guess: Guess) -> np.ndarray:
        (level,) = levels
        dt = self._system.time.step_size
        partitions = self._partitions.both
        self._span = (level, time, dt)
        self._powers = list[tuple[float, float, float]]()
        self._margin = margin_of(time, dt)
        start = self._start
        follows = level is self._newest
        self._limit.check(level, time, dt, afresh=not (follows or self._limit.is_fixed))
        if start is None or start.level is not level or self._timed:
            points = [
                partition.at(level[partition.dofs].copy(), self._time(0))
                for partition in partitions
            ]
            start = _Start(level, points, partitions[Q].mu(points[Q]), sum(self._energies(points)))
        points = list(start.points)
        clocks = [0.0, 0.0]
        mu = start.force
        for turn, (moving, until) in enumerate(self._turns):
            values = self._moved(moving, points, mu, clocks, until)
            points[moving] = partitions[moving].at(values, self._time(until))
            clocks[moving] = until
            if turn + 1 < len(self._turns):
                mu = partitions[moving].mu(points[moving])
        self._transfer = self._exchanged()
        self._amount = None
        energy = self._restore(points, start.energy) if self._conserves else 0.0
        new = np.empty_like(level)
        for partition, point in zip(partitions, points, strict=True):
            new[partition.dofs] = point.values
        if not self._limit.is_fixed:
            self._watch_for_growth(mu - start.force, new, time + dt)
        self._start = _Start(new, points, mu, energy)
        self._last = (level, time, new)
        if self._manifold.trace:
            self._manifold.trace.note(
                new, Leapt(self._rule, time, dt, self._partitions, self._amount), level
            )
        return new

    def _time(self, fraction: float) -> float:
        return inside(*self._span[1:], fraction, self._margin)

    def _moved(
        self,
        moving: int,
        points: Sequence[Point],
        mu: np.ndarray,
        clocks: list[float],
        until: float,
    ) -> np.ndarray:
        """One partition at a later fraction of the step, while the other has this μ."""
        partition = self._partitions.both[moving]
        values = points[moving].values
        since = clocks[moving]
        length = (until - since) * self._span[2]
        composition = self._composition
        if not self._exchanges[moving]:
            moved = self._partitions.drives[moving].moved(values, mu, length)
            return self._with_data(moving, moved, until)
        slope = drive = self._partitions.drives[moving](mu, length)
        change = np.zeros_like(drive)
        point = points[moving]
        other = points[1 - moving].values, mu, self._time(clocks[1 - moving])
        for node, weight in zip(composition.nodes, composition.weights, strict=True):
            if node:
                fraction = since + node * (until - since)
                stage = self._with_data(moving, values + node * slope, fraction)
                point = partition.at(stage, self._time(fraction))
            slope = drive + length * self._exchange_rate(moving, point, *other, weight * length)
            change += weight * slope
        return self._with_data(moving, values + change, until)

    def _with_data(self, moving: int, values: np.ndarray, fraction: float) -> np.ndarray:
        boundary = self._system.boundary
        (level, time, dt) = self._span
        if not boundary.moving:
            return values
        data = boundary.imposed(level, time + fraction * dt)
        return self._partitions.both[moving].with_data(values, data)

    def _exchange_rate(
        self,
        moving: int,
        point: Point,
        other_values: np.ndarray,
        other_mu: np.ndarray,
        time: float,
        duration: float,
    ) -> np.ndarray:
        """The rate that the dissipation and the source give a partition. Notes their power."""
        partition = self._partitions.both[moving]
        other = self._partitions.both[1 - moving]
        level, mu = np.empty((2, self._span[0].size))
        level[partition.dofs] = point.values
        level[other.dofs] = other_values
        mu[partition.dofs] = (own := partition.mu(point))
        mu[other.dofs] = other_mu
        exchange = self._exchange
        exchange.move_to(level, time)
        friction = exchange.friction(mu)[partition.dofs].copy()
        source = exchange.source()[partition.dofs]
        dissipated = own @ friction
        if self._system.boundary_mu.active:
            # The dissipation also acts on the Dirichlet nodes, where `mu` is zero.
            on_boundary = self._system.boundary_mu.values(level)
            for each in self._partitions.both:
                mu[each.dofs] = each.with_data(mu[each.dofs], on_boundary)
            dissipated = mu[partition.dofs] @ exchange.friction(mu)[partition.dofs]
        self._powers.append((duration, dissipated, own @ source))
        return partition.mass.solve(source - friction)

    def _exchanged(self) -> np.ndarray | None:
        if not self._system.exchanges_energy:
            return None
        samples = np.reshape(self._powers, (-1, 3))
        powers = summed(self._system.comm, samples[:, 1:])
        transfer = samples[:, 0] @ powers
        # Some parts of a step run backwards, which must not pass for a negative dissipation.
        if transfer[0] * self._span[2] < 0 and (powers[:, 0] > 0).any():
            transfer[0] = 0
        return transfer

    def _energies(self, points: Sequence[Point]) -> list[float]:
        pairs = zip(self._partitions.both, points, strict=True)
        return [
            partition.energy(x, self._span[1]) if self._conserves else 0.0 for partition, x in pairs
        ]

    def _restore(self, points: list[Point], before: float) -> float:
        """Rescale the momenta in `points` if that serves, and return the energy."""
        partition = self._partitions.both[P]
        (potential, kinetic) = self._energies(points)
        dissipated, supplied = (0, 0) if self._transfer is None else self._transfer.tolist()
        excess = potential + kinetic - (target := before - dissipated + supplied)
        self.was_exact = abs(excess) <= _ROUND_OFF * (abs(potential) + abs(kinetic))
        if self.was_exact or not partition.is_quadratic:
            return target if self.was_exact else potential + kinetic
        direction, slope, curvature = self._rescaling(points[P], kinetic)
        room = 1 - 2 * (excess / slope) * (curvature / slope) if slope else -1.0
        amount = -2 * excess / slope / (1 + math.sqrt(room)) if room > 0 else math.inf
        if not abs(amount) <= _MOST_RESCALING:
            return potential + kinetic
        values = points[P].values
        values = values * (1 + amount) if direction is values else values + amount * direction
        points[P] = partition.at(values, self._time(1))
        self.was_exact = True
        self._amount = amount
        return target

    def _rescaling(self, momenta: Point, kinetic: float) -> tuple[np.ndarray, float, float]:
        """The direction of the rescaling, and the first and second derivative of H along it."""
        partition = self._partitions.both[P]
        system = self._system
        if self._partitions.admits_all:
            return momenta.values, 2 * kinetic, 2 * kinetic
        whole = np.zeros(system.stepped.size)
        whole[partition.dofs] = momenta.values
        direction = self._partitions.admitted(whole)[partition.dofs].copy()
        image = partition.times_matrix(direction)
        slope, curvature = summed(system.comm, [image @ momenta.values, image @ direction]).tolist()
        return direction, slope, curvature

    def _watch_for_growth(self, change: np.ndarray, level: np.ndarray, time: float) -> None:
        """The correction would hold the energy of an unstable run, and so hide that it is one."""
        (size,) = norms(self._system.comm, change, [slice(None)])
        if _SURGE * self._record < size < math.inf:
            if self._record:
                self._limit.check(level, time, self._span[2], afresh=True)
            self._record = size

    def longest(self, level: np.ndarray, time: float) -> float:
        return self._limit(level, time)

    def transfer(self) -> np.ndarray | None:
        return self._transfer

    def stages(self) -> Unknowns:
        before, _, after = self._last
        return (after - before)[None], None

    def _gradient_along(self, increment: np.ndarray) -> np.ndarray:
        assert self._start
        mu = np.empty_like(increment)
        for partition, point in zip(self._partitions.both, self._start.points, strict=True):
            mu[partition.dofs] = partition.mu(point)
        return self._partitions.admitted(mu)

    @property
    def noise_scales(self) -> np.ndarray:
        (_, time, level) = self._last
        system = self._system
        sizes = system.norms(level)
        if not (self._noise_of and 1 / _SURGE < self._noise_of[0] / (sizes.sum() or 1) < _SURGE):
            with system.work.uncounted():
                self._noise_of = sizes.sum(), gains(self._partitions, level, time, system)
        return sizes + abs(system.time.step_size) * self._noise_of[1]

    @property
    def snes(self) -> PETSc.SNES:
        return self._partitions.both[Q].mass.snes

    def decisions(self) -> list[Decision]:
        partitions = self._partitions.both
        found = self.plan.decisions
        counts = summed(self._system.comm, [partition.free.size for partition in partitions])
        unknowns = "{:.0f} positions and {:.0f} momenta, in turn".format(*counts)
        reason = "the skew operator is canonical, and H the sum of a part in each"
        lines = [Decision("Unknowns", unknowns, reason)]
        if all(partition.mass.is_diagonal for partition in partitions):
            lines.append(
                Decision("Driver", "none: nothing is solved", "the mass matrix is diagonal")
            )
        else:
            megabytes = (
                summed(self._system.comm, sum(partition.mass.memory() for partition in partitions))
                / 1e6
            )
            _, name, why = found["Preconditioner"]
            reason = "the mass matrix is not diagonal; a lumped one needs none"
            lines.append(Decision("Driver", "solves with the mass matrix", reason))
            lines.append(Decision("Preconditioner", f"{name}, in {megabytes:.3g} MB", why))
        if any(partition.nodal_terms for partition in partitions):
            reason = "their quadrature points are the nodes"
            lines.append(Decision("Force", "terms without derivatives node by node", reason))
        limit = self.longest(read(self._system.u), scalar(self._system.time.t))
        lines.append(Decision("Limit on dt", f"{limit:.4g}", "from the fastest mode on the mesh"))
        correction = Decision("Projection", "the momenta are rescaled, or at rest all is moved")
        none = Decision("Projection", "none", "H or the Dirichlet data depend on t")
        return [*lines, correction if self._conserves else none]
