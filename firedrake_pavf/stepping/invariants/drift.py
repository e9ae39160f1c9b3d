"""Warning when what should be conserved is not."""

import numpy as np

from ... import roundoff
from ...backend.vectors import added
from ...errors import Warner
from ...schemes.rule import StepRule
from ..manifold.manifold import Manifold
from ..state.run_state import RunState
from ..steps.step import Step
from .further import FurtherInvariants
from .invariant import Invariant

_DRIFT = 1e-10  # a hundred times what exact solves leave
_NOT_SMOOTH = (
    "AVF's quadrature in ξ cannot resolve the energy density, which has a kink or varies too much "
    "in a step. Use Furihata(), which needs no quadrature."
)


class DriftCheck:
    """Compares invariants with their values at the start."""

    def __init__(
        self,
        manifold: Manifold,
        invariant: Invariant,
        further: FurtherInvariants | None,
        rule: StepRule,
        step: Step,
        is_loose: bool,
        warner: Warner,
    ) -> None:
        self._manifold = manifold
        self._invariant = invariant
        self._further = further
        self._warner = warner
        self._step = step
        self._cause = rule.drift_advice or (
            "The cause is not known. It can be round-off in a solution that is blowing up, in a "
            "very stiff problem, or in terms of H that cancel. See whether it falls with dt."
        )
        if is_loose:
            self._cause = (
                "The tolerances in solver_parameters are too loose for conservation: tighten "
                "them, or pass restore_invariant=True."
            )

    def check(self, state: RunState, value: float) -> None:
        if not state.start or self._warner.has_given("drift"):
            return
        drift = value - state.start.invariant
        # Round-off may add up in one direction.
        tolerance = _DRIFT + roundoff.ARITHMETIC * state.steps
        size = abs(value) + state.budget.size
        alarms = self._invariant.is_alarming(drift, tolerance, size, state.levels[-1], state.scale)
        if alarms and not abs(drift) <= roundoff.ARITHMETIC * self._turnover(state):
            cause = _NOT_SMOOTH if self._step.has_finest_rule else self._cause
            self._warner.once(
                "drift",
                f"The invariant has drifted by {drift:.2e} from {state.start.invariant:.6e} in "
                f"{state.steps} steps. {cause}",
            )

    def _turnover(self, state: RunState) -> float:
        """An estimate of the work of the load alone, which a stiff sink all but cancels."""
        system = self._manifold.system
        source = system.forms.parts_of_source
        if source.load.empty():
            return 0
        (load,) = source(np.array([state.time]))
        power = added(system.comm, abs(load) @ abs(self._manifold.riesz_map.mu(state.values)))
        return power * state.steps * abs(state.dt)

    def check_further(self, state: RunState) -> None:
        if not (self._further and state.start):
            return
        self._further.check(state.values, state.time)
        for index in self._further.drifted(state.values, state.start.further):
            self._warner.once(
                "further",
                f"conserve[{index}] could not be held at t = {state.time:.6g} by a projection as "
                "small as the error of a step should be. Lower dt.",
            )
