"""Holding the functionals that the user says the equation conserves."""

from collections.abc import Iterator, Sequence

import numpy as np
from ufl import Form

from ... import roundoff
from ...backend.vectors import scalar, summed
from ...magnitudes import SMALL, VISIBLE
from ...solvers.mass import MassSolver, conjugate_gradients
from ...structure.probes import trial_states
from ...symbolic.forms import depends_on, substitute
from ..equation.caching import cached_by
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem
from ..manifold.manifold import Manifold
from .gauss_newton import Condition, GaussNewton, Metric, spread
from .invariant import Invariant
from .smoothing import SmoothingMetric

_REACH = 0.25  # of the step: no error of a reasonable step is larger
_CREEPING = 1e-6  # of the terms of a rate of change, once more than a small share was removed
_DIRECTIONS = conjugate_gradients(1e-2)  # Any direction near the gradient will do.


class FurtherInvariants:
    """Moves a level back onto the user's functionals, along their gradients.

    The result depends on no earlier level, so that a run which is resumed takes the same steps.
    """

    def __init__(self, manifold: Manifold, forms: Sequence[Form], invariant: Invariant) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._own = invariant

        def held(form: Form) -> Invariant:
            return Invariant(manifold, 1, lambda x: substitute(form, {system.u: x}), terms=form)

        self.forms = [_prepared(system, f"conserve[{i}]", form) for i, form in enumerate(forms)]
        self._invariants = list(map(held, self.forms))
        self._source = Evaluator[np.ndarray](system.forms, system.forms.source)
        self._operator = Evaluator[np.ndarray](system.forms, system.forms.operator)
        self._mass = MassSolver(
            system.forms.metric, system.boundary.free, system.parameters, _DIRECTIONS
        )
        self._smoothing = SmoothingMetric(system)
        self._removed = np.zeros(len(forms))

    def values(self, level: np.ndarray) -> tuple[float, ...]:
        return tuple(each([level]) for each in self._invariants)

    def begin(self, level: np.ndarray) -> tuple[float, ...]:
        """The values to hold from `level` on."""
        self._removed[:] = 0
        self.check(level)
        return self.values(level)

    def check(self, level: np.ndarray, time: float | None = None) -> None:
        """Raise if the equation itself changes a functional here. The time step plays no part."""
        if time is not None:
            self._system.time.set_clock(time)
        rate = self._rate(level)
        for index, invariant in enumerate(self._invariants):
            terms = invariant.gradient(level) * rate
            scale = invariant.magnitude(level)
            change, size = summed(self._system.comm, [terms.sum(), abs(terms).sum()])
            creeps = abs(self._removed[index]) > SMALL * scale
            noise = roundoff.SOLVE * scale / abs(self._system.time.step_size)
            if abs(change) > max((_CREEPING if creeps else VISIBLE) * size, noise):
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
        riesz_map = self._manifold.riesz_map
        return riesz_map(level, self._operator(level, riesz_map.mu(level)) + self._source(level))

    def conditions(self, level: np.ndarray, targets: Sequence[float]) -> dict[int, Condition]:
        """For the functionals that are held, by their numbers, near `level`."""
        chosen = ((index, self._invariants[index]) for index in self._chosen)
        return {i: Condition(x, targets[i], x.magnitude(level)) for i, x in chosen}

    def held(
        self, level: np.ndarray, before: np.ndarray, targets: Sequence[float], own: list[Condition]
    ) -> np.ndarray:
        """`level`, a step after `before`, with these values, and any condition of the scheme's."""
        conditions = self.conditions(level, targets)
        if not conditions:
            return level
        for index, condition in conditions.items():
            error = condition.error(level)
            self._removed[index] += error
            if abs(error) > SMALL / 10 * condition.size:
                self.check(level)
        reach = _REACH * self._system.norms(level - before)
        # These make the directions independent of units.
        weights = spread(self._manifold, (self._system.norms(level) + reach) ** 2)
        project = GaussNewton(self._manifold, weights, favours_first=bool(own))
        return project(level, [*own, *conditions.values()], self._metrics(level, weights), reach)

    def _metrics(self, level: np.ndarray, weights: np.ndarray) -> Iterator[Metric]:
        self._mass.refresh()
        yield lambda gradient: weights * self._mass(gradient)
        if smoothing := self._smoothing.at(level):
            yield lambda gradient: weights * smoothing(gradient)

    @cached_by("_system.version")
    def _chosen(self) -> list[int]:
        """The functionals to hold: all but those that would fix H under a multistep scheme.

        That scheme holds a polarisation, which differs from H by a term in the rates of change. To
        hold both would be to fix that term, which the equation does not conserve.
        """
        system = self._system
        everything = list(range(len(self.forms)))
        if len(self._own.fields) == 1 or depends_on(self._own.form, system.time.clock):
            return everything
        # At generic states, only gradients of functionals that depend on each other are parallel.
        gradients = [
            *(each.gradient for each in self._invariants),
            self._manifold.riesz_map.gradient,
        ]
        samples = []
        for state in trial_states(system.u):
            rows = np.array([gradient(state) * system.stepped for gradient in gradients])
            if np.isfinite(summed(system.comm, abs(rows).sum())) and self._rank(state, rows[-1:]):
                samples.append((state, rows))
        chosen: list[int] = []
        for index in everything:
            numbers = [*chosen, index]
            if not samples or any(
                self._rank(state, rows[[*numbers, -1]]) != self._rank(state, rows[numbers])
                for state, rows in samples
            ):
                chosen = numbers
        return chosen

    def _rank(self, level: np.ndarray, gradients: np.ndarray) -> int:
        weights = spread(self._manifold, self._system.norms(level) ** 2)
        lengths = np.sqrt(summed(self._system.comm, gradients**2 @ weights))
        metric = next(self._metrics(level, weights))
        method = GaussNewton(self._manifold, weights, favours_first=False)
        return len(method.basis(level, gradients, lengths, roundoff.EPSILON * lengths, metric)[0])

    def drifted(self, level: np.ndarray, targets: Sequence[float]) -> Iterator[int]:
        """The functionals that are further from their values than round-off explains."""
        system = self._system
        for index, condition in self.conditions(level, targets).items():
            # All terms of a functional may vanish at once, while its gradient does not.
            slopes = system.norms(condition.gradient(level) * system.stepped)
            scale = condition.size + slopes @ system.norms(level)
            if abs(condition.error(level)) > roundoff.ACCUMULATED * scale:
                yield index


def _prepared(system: SemiDiscreteSystem, name: str, form: Form) -> Form:
    """A 0-form of the user's, made ready as H is."""
    prepared = system.forms.prepared.functional(name, form)
    system.forms.prepared.interpolants.refuse_time(system.time.moves)
    if system.time.moves(prepared) or system.boundary.moving:
        raise ValueError(
            f"{name} cannot be held, because it or the Dirichlet data depend on t. Track it "
            "with run(functionals=...) instead."
        )
    if system.boundary_mu.open if system.boundary_mu.data else system.boundary_mu.active:
        raise ValueError(
            f"{name} cannot be held, because the Dirichlet data make δH/δu non-zero on the "
            "boundary, through which it may flow. Track it with run(functionals=...) instead."
        )
    return prepared
