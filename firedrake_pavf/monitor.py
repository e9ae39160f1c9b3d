"""Warnings for runs that go on although something is wrong."""

from .errors import warn
from .method import Method
from .state import State

_INTERVAL = 32
_DRIFT = 1e-10
_DRIFT_PER_STEP = 1e-15
_ENERGY_ERROR = 0.1


class Monitor:
    """Gives each kind of warning once."""

    def __init__(self) -> None:
        self.given: set[str] = set()

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.given:
            self.given.add(topic)
            warn(message)

    def after_step(self, method: Method, state: State) -> None:
        """Check the state now and then: often at first, and later too seldom to cost time."""
        early = state.steps < _INTERVAL and state.steps.bit_count() == 1
        if method.conservative and state.start and (early or state.steps % _INTERVAL == 0):
            self.check_invariant(method, state, method.value(state.levels, state.oldest_time))
            if method.k > 1:
                self._check_energy(method, state)

    def check_invariant(self, method: Method, state: State, value: float) -> None:
        """Warn if `value` is further from the first one than round-off explains."""
        if not (method.conservative and state.start) or "drift" in self.given:
            return
        drift, tolerance = value - state.start.invariant, _DRIFT + _DRIFT_PER_STEP * state.steps
        if method.invariant.exceeds(drift, tolerance, value, state.levels[-1]):
            self.warn_once(
                "drift",
                f"The invariant has drifted by {drift:.2e} from {state.start.invariant:.6e} in "
                f"{state.steps} steps. Unless the solution is blowing up, the solver options "
                "are too loose for conservation: tighten ksp_rtol and snes_rtol, or pass "
                "restore_invariant=True. With AVF(points=...), raise the number of points.",
            )

    def _check_energy(self, method: Method, state: State) -> None:
        """The guard cannot see an unstable mode that is also stiff, but the true energy does."""
        assert state.start
        energy = method.energy(state.levels[-1], state.time)
        error = energy - state.start.energy
        if method.invariant.exceeds(error, _ENERGY_ERROR, energy, state.levels[-1]):
            self.warn_once(
                "energy",
                f"The true energy has gone from {state.start.energy:.4g} to {energy:.4g} by t = "
                f"{state.time:.6g}, so the solution is wrong whatever the invariant says. A "
                "parasitic mode has grown, or dt is too large. Lower dt, raise theta, or use "
                "AVF().",
            )
