"""What the user's t says about u, given that the caller of `advance` moves t only afterwards."""

import numpy as np
from firedrake import Constant, Function

from .. import roundoff
from ..backend.vectors import on_any_rank, read, scalar
from ..stepping.state.horizon import is_beyond, same_time


class Clock:
    """Compares t and u with what the last step left in them."""

    def __init__(self, t: Constant | Function, u: Function, stepped: np.ndarray) -> None:
        """Only the `stepped` degrees of freedom of u are compared."""
        self._t = t
        self._u = u
        self._stepped = stepped
        self._left = 0.0  # the value of t after the last step
        self.length = 0.0  # of that step, or zero if there has been none
        self._first = self._last = np.empty(0)  # u before and after the steps that t is behind
        self._steps_ahead = 0

    def note_step(
        self, before: np.ndarray, after: np.ndarray, length: float, is_ahead: bool
    ) -> None:
        """Take in a step of u from `before` to `after`. If it `is_ahead`, t has yet to follow."""
        if not self.is_unmoved or (before is not self._last and self._agree(before, self._first)):
            self._first = before
            self._steps_ahead = 0
        self._steps_ahead = self._steps_ahead + 1 if is_ahead else 0
        self._last = after
        self.length = length
        self._left = scalar(self._t)

    def adjusted(self, values: np.ndarray) -> None:
        """Take `values`, which the stepper has moved onto new data, as the last step's result."""
        self._last = values

    def caught_up(self) -> None:
        """Take the present t as the time of u."""
        self._left = scalar(self._t)
        self._steps_ahead = 0

    def forget(self) -> None:
        """Begin anew, as if no step had been taken."""
        self.length = 0.0
        self.caught_up()

    @property
    def is_unmoved(self) -> bool:
        """Whether t is still where it was before the last step."""
        return bool(self._steps_ahead) and same_time(
            scalar(self._t), self._left, self.length, roundoff.SINGLE
        )

    def _agree(self, first: np.ndarray, second: np.ndarray) -> bool:
        return not on_any_rank(self._u.comm, np.count_nonzero((first != second) & self._stepped))

    @property
    def steps_behind(self) -> int:
        """The steps that t has yet to follow. A u that the user has assigned belongs to t."""
        is_behind = self.is_unmoved and self._agree(read(self._u), self._last)
        return self._steps_ahead if is_behind else 0

    def is_set_back(self, begins_run: bool) -> bool:
        """Whether the user has gone back in time, or undone the steps that t has not followed."""
        if not self.length:
            return False
        if self.is_unmoved:
            return not self.steps_behind and (begins_run or self._agree(read(self._u), self._first))
        return is_beyond(self._left, scalar(self._t), self.length, roundoff.SINGLE)

    def require_moved(self) -> None:
        """Refuse a further step of a driven system at the same t.

        One such step is allowed after u was assigned, since the first may have been a warm-up.
        """
        if not self.is_unmoved or self.is_set_back(begins_run=False):
            return
        if self.steps_behind or self._steps_ahead > 1:
            raise ValueError(
                f"t is still {scalar(self._t):.12g}, but the forms or the Dirichlet data depend on "
                "it. advance() does not move t: call t.assign(float(t) + float(dt)) after each "
                "step, or use run(t_end)."
            )
