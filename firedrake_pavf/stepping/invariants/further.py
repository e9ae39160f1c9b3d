"""Holding the functionals that the user says the equation conserves."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form

from ...backend.assembly import ScalarAssembler, VectorAssembler
from ...backend.vectors import Writer, scalar, summed, write
from ...solvers.riesz_map import RieszMap
from ...structure.probes import Probe, trial_states
from ...symbolic.forms import depends_on, differentiate, substitute
from ...symbolic.splitting import magnitude
from ..equation.semi_discrete import SemiDiscreteSystem
from ..manifold.manifold import Manifold
from ..state.run_state import Levels
from .combinations import ROUND_OFF, Combinations, Residuals, spread
from .invariant import Invariant
from .smoothing import SmoothingMetric

_REACH = 0.25  # of the step: no error of a reasonable step is larger
_ITERATIONS = 40  # near a soliton each may only halve the error
_LINEAR = 0.1  # the share of the error that an iteration may leave, if it is to count as linear
# A rate of change, as a share of the terms that it is the sum of. The mesh can cause the second.
_CHANGING = 1e-2
_CREEPING = 1e-6
_TOLERATED_CREEP = 1e-3  # of the functional, in all that was removed from it
_DIRECTIONS = 1e-6  # the tolerance of their mass solves; any will do
_NOISE = 1e-11  # of a functional in one step: the round-off of its rate
_PROGRESS = 0.999  # an iteration that leaves more of the error has met round-off
_LENGTHS = np.geomspace(1e-6, 2, 200)[:, None]  # of a shift, 7% apart
_DRIFTED = 1e-9  # of its terms: as for the invariant, with room for nearly parallel gradients
_SUSPECT = _TOLERATED_CREEP / 10  # so much in one step calls for a check at once


class FurtherInvariants:
    """Moves a level back onto them, by Newton's method along their gradients.

    The result depends on no earlier level, so that a run which is resumed takes the same steps.
    """

    def __init__(self, manifold: Manifold, forms: Sequence[Form], invariant: Invariant) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._invariant = invariant
        field = Function(system.space)
        self._write = Writer(field)
        u = system.u
        test = TestFunction(system.space)

        def gradient(form: Form, at: Function) -> VectorAssembler:
            return VectorAssembler(differentiate(form, at, test), system.parameters)

        self.forms = [_prepared(system, f"conserve[{i}]", form) for i, form in enumerate(forms)]
        own = [substitute(form, {u: field}) for form in self.forms]
        self._values = [ScalarAssembler(form, system.parameters) for form in own]
        self._sizes = [
            ScalarAssembler(magnitude(f, u, field), system.parameters) for f in self.forms
        ]
        self._gradients = [gradient(form, field) for form in own]
        self._invariant_gradient = gradient(invariant.form, invariant.fields[-1])
        self._energy_gradient = gradient(system.forms.energy_form(field), field)
        self._source = VectorAssembler(
            substitute(system.forms.source, {u: field}), system.parameters
        )
        self._operator = Probe(system.forms.operator, u, system.boundary.free, system.parameters)
        self._mass = RieszMap(system.forms.metric, system.boundary.free, system.parameters)
        self._smoothing = SmoothingMetric(system)
        self._removed = np.zeros(len(forms))

    def refresh(self) -> None:
        self._mass.refresh()
        vars(self).pop("_chosen", None)

    def values(self, level: np.ndarray) -> np.ndarray:
        self._write(level)
        return np.array([value() for value in self._values])

    def _scales(self, level: np.ndarray) -> np.ndarray:
        self._write(level)
        return np.array([size() for size in self._sizes])

    def _slopes(self, level: np.ndarray) -> np.ndarray:
        self._write(level)
        return np.array([gradient() * self._system.stepped for gradient in self._gradients])

    def residuals(self, level: np.ndarray, targets: Sequence[float]) -> Residuals:
        """Of all the functionals, at `level`."""
        tolerances = ROUND_OFF * np.maximum(np.abs(targets), self._scales(level))
        return Residuals(self._slopes(level), self.values(level) - targets, tolerances)

    def begin(self, level: np.ndarray) -> tuple[float, ...]:
        """The values to hold from `level` on."""
        self._removed[:] = 0
        self.check(level)
        return tuple(self.values(level).tolist())

    def check(self, level: np.ndarray, time: float | None = None) -> None:
        """Raise if the equation itself changes a functional here. The time step plays no part."""
        if time is not None:
            self._system.time.set_clock(time)
        scales = self._scales(level)
        rate = self._rate(level)
        for index, gradient in enumerate(self._gradients):
            terms = gradient() * rate
            scale = scales[index]
            change, size = summed(self._system.comm, [terms.sum(), abs(terms).sum()])
            creeps = abs(self._removed[index]) > _TOLERATED_CREEP * scale
            noise = _NOISE * scale / abs(self._system.time.step_size)
            if abs(change) > max((_CREEPING if creeps else _CHANGING) * size, noise):
                raise ValueError(
                    f"The equation does not conserve conserve[{index}] on this mesh: it changes at "
                    f"the rate {change:.3g}, and holding it would bend the solution. Track it with "
                    "run(functionals=...) instead; or, if the PDE conserves it, refine the mesh."
                )

    def _rate(self, level: np.ndarray) -> np.ndarray:
        system = self._system
        if self._manifold.constraints:
            return (
                self._manifold.constraints.rates(level, scalar(system.time.clock)) * system.stepped
            )
        write(self._operator.state, level)
        force = self._operator(self._manifold.mass_solver.mu(level)) + self._source()
        return self._manifold.mass_solver(level, force)

    def held(
        self, levels: Levels, before: np.ndarray, targets: Sequence[float], invariant: float | None
    ) -> np.ndarray:
        """The last of `levels`, a step after `before`, with these values and this invariant."""
        system = self._system
        new = levels[-1]
        chosen = self._chosen
        if not chosen:
            return new
        reach = _REACH * system.norms(new - before)
        weights = self._weights(system.norms(new) + reach)
        goal = np.array(targets)[chosen]
        scales = self._scales(new)[chosen]
        change = self.values(new)[chosen] - goal
        self._removed[chosen] += change
        if (abs(change) > _SUSPECT * scales).any():
            self.check(new)
        with_invariant = invariant is not None
        if with_invariant:
            goal = np.r_[invariant, goal]
            scales = np.r_[self._invariant.magnitude(new), scales]
        tolerance = ROUND_OFF * np.maximum(abs(goal), scales)

        def errors(level: np.ndarray) -> np.ndarray:
            first = [self._invariant([*levels[:-1], level])] if with_invariant else []
            return np.array([*first, *self.values(level)[chosen]]) - goal

        def direction(gradient: np.ndarray) -> np.ndarray:
            return weights * metric(gradient, _DIRECTIONS)

        error = errors(new)
        metric = self._mass
        for iteration in range(_ITERATIONS):
            if (abs(error) <= tolerance).all():
                break
            # The invariant's gradient is taken where it was evaluated last.
            first = [self._invariant_gradient() * system.stepped] if with_invariant else []
            residuals = Residuals(np.array([*first, *self._slopes(new)[chosen]]), error, tolerance)
            combinations = Combinations(
                self._manifold, residuals, new, direction, weights, with_invariant
            )
            mixing = combinations.mixing
            now = mixing @ error
            if (abs(now) <= abs(mixing) @ tolerance / 2).all():
                break
            shift = combinations.shift()
            shift *= min(1, self._invariant.furthest(shift, reach))
            later = errors(new + shift)
            # Where gradients are almost parallel, as near a soliton, the quadratic terms matter.
            if np.linalg.norm(mixing @ later) > _LINEAR * np.linalg.norm(now):
                if iteration == 0 and (smoothing := self._smoothing.at(new)):
                    error = errors(new)
                    metric = smoothing
                    continue
                model = (1 - _LENGTHS) * now + _LENGTHS**2 * (mixing @ later)
                shift *= _LENGTHS[np.linalg.norm(model, axis=1).argmin()]
                later = errors(new + shift)
            if not np.linalg.norm(mixing @ later) < _PROGRESS * np.linalg.norm(now):
                break
            new = new + shift
            error = later
        return new

    def _weights(self, sizes: np.ndarray) -> np.ndarray:
        """For fields of these sizes. They make the directions independent of units."""
        return spread(self._system, sizes**2)

    @cached_property
    def _chosen(self) -> list[int]:
        """The functionals to hold: all but those that would fix H under a multistep scheme.

        That scheme holds a polarisation, which differs from H by a term in the rates of change. To
        hold both would be to fix that term, which the equation does not conserve.
        """
        system = self._system
        everything = list(range(len(self.forms)))
        if len(self._invariant.fields) == 1 or depends_on(self._invariant.form, system.time.clock):
            return everything
        # At generic states, only gradients of functionals that depend on each other are parallel.
        samples = []
        for state in trial_states(system.u):
            rows = np.array([*self._slopes(state), self._energy_gradient() * system.stepped])
            if np.isfinite(summed(system.comm, abs(rows).sum())) and self._rank(state, rows[-1:]):
                samples.append((state, rows))

        def fix_energy(numbers: list[int]) -> bool:
            return bool(samples) and all(
                self._rank(state, rows[[*numbers, -1]]) == self._rank(state, rows[numbers])
                for state, rows in samples
            )

        chosen: list[int] = []
        for index in everything:
            if not fix_energy([*chosen, index]):
                chosen.append(index)
        return chosen

    def _rank(self, level: np.ndarray, gradients: np.ndarray) -> int:
        system = self._system
        weights = self._weights(system.norms(level))
        lengths = np.sqrt(summed(system.comm, gradients**2 @ weights))
        residuals = Residuals(gradients, lengths, ROUND_OFF * lengths)

        def direction(gradient: np.ndarray) -> np.ndarray:
            return weights * self._mass(gradient, _DIRECTIONS)

        return len(Combinations(self._manifold, residuals, level, direction, weights, False))

    def drifted(self, level: np.ndarray, targets: Sequence[float]) -> list[int]:
        """The functionals that are further from their values than round-off explains."""
        norms = self._system.norms
        # All terms of a functional may vanish at once, while its gradient does not.
        scales = self._scales(level) + [norms(g) @ norms(level) for g in self._slopes(level)]
        errors = abs(self.values(level) - targets)
        return [index for index in self._chosen if errors[index] > _DRIFTED * scales[index]]


def _prepared(system: SemiDiscreteSystem, name: str, form: Form) -> Form:
    """A 0-form of the user's, made ready as H is."""
    prepared = system.forms.prepared.functional(name, form)
    system.forms.prepared.interpolants.refuse_time(system.time.t)
    if depends_on(prepared, system.time.t) or system.boundary.moving:
        raise ValueError(
            f"{name} cannot be held, because it or the Dirichlet data depend on t. Track it "
            "with run(functionals=...) instead."
        )
    if system.boundary_mu.active:
        raise ValueError(
            f"{name} cannot be held, because the Dirichlet data make δH/δu non-zero on the "
            "boundary, through which it may flow. Track it with run(functionals=...) instead."
        )
    return prepared
