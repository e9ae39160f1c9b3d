"""Warning when what should be conserved is not."""

from ... import roundoff
from ...errors import Warner
from ...schemes.rule import StepRule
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
        invariant: Invariant,
        further: FurtherInvariants | None,
        rule: StepRule,
        step: Step,
        is_loose: bool,
        warner: Warner,
    ) -> None:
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
        if self._invariant.is_alarming(drift, tolerance, size, state.levels[-1], state.scale):
            cause = _NOT_SMOOTH if self._step.has_finest_rule else self._cause
            self._warner.once(
                "drift",
                f"The invariant has drifted by {drift:.2e} from {state.start.invariant:.6e} in "
                f"{state.steps} steps. {cause}",
            )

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
