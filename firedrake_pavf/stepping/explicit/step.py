"""One step of Leapfrog."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ... import roundoff
from ...backend.vectors import norms, read, scalar, summed
from ...backend.watching import Watch, inputs
from ...schemes.rule import StepRule
from ...solvers.mass import MassOptions
from ...solvers.plan import Decision, Task
from ...solvers.planner import Planner
from ...structure.probes import random_generator
from ...symbolic.forms import depends_on
from ..manifold.manifold import Manifold
from ..steps.step import Guess, Step, Unknowns
from .composition import P, Q, Substeps, inside
from .limit import Limit
from .separable import SeparableSystem

_MOST_RESCALING = 0.02  # of the momenta: more would exceed the error of the step, as near rest


class _Point(NamedTuple):
    """A level, with what the step that ends there finds for the next."""

    level: np.ndarray
    time: float
    values: Sequence[np.ndarray]  # of each partition
    force: np.ndarray  # the μ of the positions
    energy: float


class Leapt(NamedTuple):
    """The result of a step of Leapfrog, after which the momenta may have been rescaled."""

    substeps: Substeps
    time: float
    dt: float
    partitions: SeparableSystem
    rescaling: float | None


class ExplicitStep(Step):
    """Moves the momenta and the positions in turn.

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
        self._substeps = Substeps(rule.composition)
        self._by_nodes = planner.fast_path
        forms = system.forms
        self._timed = depends_on(forms.H, system.time.clock)
        self._conserves = not (self._timed or system.has_unmetered_work)
        self._watch = Watch(
            inputs([forms.H, forms.operator, forms.mass], system.u, system.time.clock)
        )
        self._build()

    def _build(self) -> None:
        system = self._system
        plan = self.plan
        method = MassOptions(
            plan.exact_factors, plan.iteration, plan.at_once, plan.direct, plan.prefix, plan.usage
        )
        self._partitions = SeparableSystem(system, method, self._by_nodes)
        self._limit = Limit(system, self._partitions, self._substeps.composition)
        level = read(system.u)
        self._start = self._end = _Point(level, scalar(system.time.clock), [], level, 0)
        self._gains = (math.nan, np.empty(0))

    def _refresh(self, stretch: float | None) -> None:
        super()._refresh(stretch)
        if stretch is None and self._watch.changed(self._system.comm):
            self._build()
            self._watch.accept()

    @np.errstate(all="ignore")
    def _next_level(self, levels: Sequence[np.ndarray], time: float, guess: Guess) -> np.ndarray:
        (level,) = levels
        dt = self._system.time.step_size
        partitions = self._partitions
        self._limit.check(
            level, time, dt, afresh=not (level is self._newest or self._limit.is_fixed)
        )
        start = self._end
        if start.level is not level or self._timed:
            values = [level[partition.dofs].copy() for partition in partitions.both]
            force = partitions.mu(Q, values[Q], inside(time, dt, 0))
            start = _Point(level, time, values, force, sum(self._energies(values)))
        partitions.powers.clear()
        values, force = self._substeps(partitions, start.values, start.force, time, dt)
        energy, amount = self._restore(values, start.energy) if self._conserves else (0.0, None)
        new = partitions.joined(values)
        self._limit.watch(force, start.force, new, time + dt, dt)
        self._start = start
        self._end = _Point(new, time + dt, values, force, energy)
        if self._manifold.trace:
            self._manifold.trace.note(
                new, Leapt(self._substeps, time, dt, partitions, amount), level
            )
        return new

    def transfer(self) -> np.ndarray | None:
        if not self._system.exchanges_energy:
            return None
        samples = np.reshape(self._partitions.powers, (-1, 3))
        powers = summed(self._system.comm, samples[:, 1:])
        transfer = samples[:, 0] @ powers
        # Some parts of a step run backwards, which must not pass for a negative dissipation.
        if transfer[0] * samples[:, 0].sum() < 0 and (powers[:, 0] > 0).any():
            transfer[0] = 0
        return transfer

    def _energies(self, values: Sequence[np.ndarray]) -> list[float]:
        pairs = zip(self._partitions.both, values, strict=True)
        return [partition.energy(x) for partition, x in pairs if self._conserves]

    def _restore(self, values: list[np.ndarray], before: float) -> tuple[float, float | None]:
        """Rescale the momenta in `values` if that serves. Returns the energy and any amount."""
        partitions = self._partitions
        partition = partitions.both[P]
        potential, kinetic = self._energies(values)
        transfer = self.transfer()
        target = before if transfer is None else before - transfer[0] + transfer[1]
        excess = potential + kinetic - target
        self.was_exact = abs(excess) <= roundoff.ARITHMETIC * (abs(potential) + abs(kinetic))
        if self.was_exact or not partition.rest.empty():
            return target if self.was_exact else potential + kinetic, None
        direction = values[P]
        slope = curvature = 2 * kinetic
        if not partitions.admits_all:
            direction = partitions.admitted(partition.whole(direction))[partition.dofs].copy()
            image = partition.stiffness(direction)
            products = [image @ values[P], image @ direction]
            slope, curvature = summed(self._system.comm, products).tolist()
        room = 1 - 2 * (excess / slope) * (curvature / slope) if slope else -1.0
        amount = -2 * excess / slope / (1 + math.sqrt(room)) if room > 0 else math.inf
        if not abs(amount) <= _MOST_RESCALING:
            return potential + kinetic, None
        values[P] = values[P] + amount * direction
        self.was_exact = True
        return target, amount

    def longest(self, level: np.ndarray, time: float) -> float:
        return self._limit(level, time)

    def stages(self) -> Unknowns:
        return (self._end.level - self._start.level)[None], None

    def gradient_along(self, increment: np.ndarray) -> np.ndarray:
        end = self._end
        mu = [end.force, self._partitions.mu(P, end.values[P], end.time)]
        return self._partitions.admitted(self._partitions.joined(mu))

    @property
    def noise_scales(self) -> np.ndarray:
        system = self._system
        sizes = system.norms(self._end.level)
        if not 1 / 2 < self._gains[0] / (sizes.sum() or 1) < 2:
            self._gains = sizes.sum(), self._rough_rates()
        return sizes + abs(system.time.step_size) * self._gains[1]

    def _rough_rates(self) -> np.ndarray:
        """The norm of each field's rate, if the other partition had rough values of their norm."""
        system = self._system
        level = self._end.level
        rates = []
        system.time.set_clock(self._start.time)
        for other, drive in zip(self._partitions.both[::-1], self._partitions.drives, strict=True):
            noise = random_generator(system.space).choice([-1.0, 1.0], other.free.size)
            size, unit = (
                norms(system.comm, x, [slice(None)]) for x in (level[other.dofs].copy(), noise)
            )
            with system.work.uncounted():
                rates.append(drive(other.solve(other.curvature(level, noise * (size / unit)))))
        return np.nan_to_num(system.norms(self._partitions.joined(rates)), posinf=0)

    @property
    def snes(self) -> PETSc.SNES:
        return self._partitions.both[Q].solve.snes

    def decisions(self) -> list[Decision]:
        partitions = self._partitions.both
        found = self.plan.decisions
        counts = summed(self._system.comm, [partition.free.size for partition in partitions])
        unknowns = "{:.0f} positions and {:.0f} momenta, in turn".format(*counts)
        reason = "the skew operator is canonical, and H the sum of a part in each"
        lines = [Decision("Unknowns", unknowns, reason)]
        if all(partition.solve.is_diagonal for partition in partitions):
            lines.append(
                Decision("Driver", "none: nothing is solved", "the mass matrix is diagonal")
            )
        else:
            megabytes = (
                summed(self._system.comm, sum(partition.solve.memory() for partition in partitions))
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
