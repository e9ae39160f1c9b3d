"""Holding the functionals that the user says the equation conserves."""

import sys
from collections.abc import Sequence

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form

from ..backend.assembly import ScalarAssembler, VectorAssembler
from ..backend.constants import Constant
from ..backend.vectors import Writer, summed, write
from ..solvers.metric import Metric
from ..structure.probes import Probe
from ..symbolic.forms import differentiate, scaled, substitute, total
from ..symbolic.splitting import magnitude
from .clocked_system import ClockedSystem
from .invariant import Invariant
from .state import Levels

_ROUND_OFF = 8 * sys.float_info.epsilon
_PARALLEL = 1e-9  # the angle below which two gradients count as one
_REACH = 0.25  # of the step: no error of a sound step is larger
_ITERATIONS = 40
_PATIENCE = 4  # iterations in the mass form's metric, before a smoother one is built
# A rate of change, as a share of the terms that it is the sum of. The mesh can cause the second.
_CHANGING, _CREEPING = 1e-2, 1e-6
_TOLERATED_CREEP = 1e-3  # of the functional, in all that was removed from it


class FurtherInvariants:
    """Moves a level back onto them, by Newton's method along their gradients."""

    def __init__(self, system: ClockedSystem, forms: Sequence[Form], invariant: Invariant) -> None:
        self._system, self._invariant = system, invariant
        self._field = field = Function(system.space)
        self._write, u, test = Writer(field), system.u, TestFunction(system.space)

        def gradient(form: Form, at: Function) -> VectorAssembler:
            return VectorAssembler(differentiate(form, at, test), system.parameters)

        self.forms = [system.functional(f"conserve[{i}]", form) for i, form in enumerate(forms)]
        own = [substitute(form, {u: field}) for form in self.forms]
        self._values = [ScalarAssembler(form, system.parameters) for form in own]
        self._sizes = [
            ScalarAssembler(magnitude(f, u, field), system.parameters) for f in self.forms
        ]
        self._gradients = [gradient(form, field) for form in own]
        self._invariant_gradient = gradient(invariant.form, invariant.fields[-1])
        self._energy_gradient = gradient(system.energy_form(field), field)
        self._source = VectorAssembler(substitute(system.source, {u: field}), system.parameters)
        self._operator = Probe(system.operator, u, system.boundary.free, system.parameters)
        self._mass = self._metric = Metric(system.mass, system.boundary.free, system.parameters)
        self._removed, self._scales = np.zeros((2, len(forms)))

    def refresh(self) -> None:
        self._mass.refresh()
        self._metric = self._mass

    def values(self, level: np.ndarray) -> np.ndarray:
        self._write(level)
        return np.array([value() for value in self._values])

    def begin(self, level: np.ndarray) -> tuple[float, ...]:
        """The values to hold from `level` on."""
        self._removed[:] = 0
        self.check(level)
        return tuple(self.values(level).tolist())

    def check(self, level: np.ndarray, time: float | None = None) -> None:
        """Raise if the equation itself changes a functional here. The time step plays no part."""
        if time is not None:
            self._system.set_clock(time)
        self._write(level)
        self._scales = np.array([size() for size in self._sizes])
        write(self._operator.state, level)
        mu = self._mass(self._energy_gradient() * self._system.stepped, 1e-10)
        rate = self._mass(self._operator(mu) + self._source(), 1e-10)
        for index, gradient in enumerate(self._gradients):
            terms, scale = gradient() * rate, self._scales[index]
            change, size = summed(self._system.comm, [terms.sum(), abs(terms).sum()])
            creeps = abs(self._removed[index]) > _TOLERATED_CREEP * scale
            noise = 1e-11 * scale / abs(self._system.step_size)
            if abs(change) > max((_CREEPING if creeps else _CHANGING) * size, noise):
                raise ValueError(
                    f"The equation does not conserve conserve[{index}] on this mesh: it changes at "
                    f"the rate {change:.3g}, and holding it would bend the solution. Track it with "
                    "run(functionals=...) instead; or, if the PDE conserves it, refine the mesh."
                )

    def held(
        self, levels: Levels, before: np.ndarray, targets: Sequence[float], invariant: float | None
    ) -> np.ndarray:
        """The last of `levels`, a step after `before`, with these values and this invariant."""
        system, new = self._system, levels[-1]
        reach = _REACH * system.norms(new - before)
        goal = np.array(targets if invariant is None else [invariant, *targets])

        def errors(level: np.ndarray) -> np.ndarray:
            first = [] if invariant is None else [self._invariant([*levels[:-1], level])]
            return np.array([*first, *self.values(level)]) - goal

        error = errors(new)
        change = error[-len(targets) :]
        self._removed += change
        if not self._scales.all() or (abs(change) > _TOLERATED_CREEP / 10 * self._scales).any():
            self.check(new)
        tolerance = _ROUND_OFF * np.maximum(abs(goal), [0, *self._scales][-len(goal) :])
        weights = np.empty_like(new)  # They make the directions independent of units.
        for field, size in zip(system.fields, system.norms(new) + reach, strict=True):
            weights[field] = size**2
        for iteration in range(_ITERATIONS):
            if (abs(error) <= tolerance).all():
                break
            if iteration == _PATIENCE and self._metric is self._mass:
                self._metric = self._smoothing_metric(new)
            mixing, shift = self._newton_step(weights, error, tolerance, invariant is not None)
            shift *= min(1, self._invariant.furthest(shift, reach))
            # Where gradients are almost parallel, as near a soliton, the quadratic terms matter.
            now, later = mixing @ error, errors(new + shift)
            if np.linalg.norm(mixing @ later) > 0.1 * np.linalg.norm(now):
                lengths = np.geomspace(1e-6, 2, 200)[:, None]
                model = (1 - lengths) * now + lengths**2 * (mixing @ later)
                shift *= lengths[np.linalg.norm(model, axis=1).argmin()]
                later = errors(new + shift)
            if not np.linalg.norm(mixing @ later) < 0.999 * np.linalg.norm(now):
                if iteration >= _PATIENCE or not mixing.size or self._metric is not self._mass:
                    break
                errors(new)  # The next gradients are taken here.
                continue
            new, error = new + shift, later
        return new

    def _newton_step(
        self, weights: np.ndarray, error: np.ndarray, tolerance: np.ndarray, with_invariant: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Independent combinations of the functionals, and the shift that removes their errors.

        The gradients are those at the level that was evaluated last.
        """
        system = self._system
        assemblers = [self._invariant_gradient, *self._gradients][not with_invariant :]
        gradients = np.array([gradient() * system.stepped for gradient in assemblers])
        found: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for row, combination in zip(gradients, np.eye(len(error)), strict=True):
            shared = 0.0
            for other, direction, its_combination in found:
                overlap = summed(system.comm, row @ direction)
                row, combination = row - overlap * other, combination - overlap * its_combination
                shared += overlap**2
            free = weights * self._metric(row, 1e-6)
            direction = system.linear_invariants.removed_from(free)
            whole, left = abs(summed(system.comm, [row @ free, row @ direction]))
            is_met = abs(combination @ error) <= abs(combination) @ tolerance / 2
            # Nothing is left of a functional that is itself one of the linear invariants.
            if left > max((1e-3 if is_met else _PARALLEL) ** 2 * shared, 1e-4 * whole):
                found.append((row / left**0.5, direction / left**0.5, combination / left**0.5))
        if not found:
            return np.zeros((0, len(error))), np.zeros_like(weights)
        rows, directions, mixing = map(np.array, zip(*found, strict=True))
        slopes = summed(system.comm, rows @ directions.T)
        return mixing, -np.linalg.lstsq(slopes, mixing @ error)[0] @ directions

    def _smoothing_metric(self, level: np.ndarray) -> Metric:
        """The mass form plus the Hessian of H at zero, weighted alike at `level`.

        At a soliton, what the gradients do not share is rough, and leads nowhere in the mass form.
        """
        system, zero = self._system, Function(self._system.space)
        free, u = system.boundary.free, system.u
        gradient = differentiate(system.energy_form(zero), zero, TestFunction(system.space))
        hessian = differentiate(gradient, zero, TrialFunction(system.space))
        if hessian.empty():
            return self._mass
        sizes = [
            level @ Probe(f, u, free, system.parameters)(level) for f in (system.mass, hessian)
        ]
        mass, stiffness = summed(system.comm, sizes)
        if not 0 < abs(stiffness) < np.inf:
            return self._mass
        form = total([system.mass, scaled(Constant(mass / stiffness), hessian)])
        return Metric(form, free, system.parameters, stiff=True)

    def drifted(self, level: np.ndarray, targets: Sequence[float]) -> list[int]:
        """The functionals that are further from their values than round-off explains."""
        return np.flatnonzero(abs(self.values(level) - targets) > 1e-9 * self._scales).tolist()
