"""Coefficients whose values are a function of the time on a clock, though UFL cannot see that."""

import numpy as np
from ufl.classes import Expr


class Follower:
    """A Constant or Function that counts as depending on its `clock`.

    Whoever evaluates a form or an expression first calls `update` on the followers in it.
    """

    clock: Expr

    def at(self, time: float) -> np.ndarray:
        """The values that it has with this time on the clock."""
        raise NotImplementedError

    def update(self) -> None:
        """Take the value at the time on the clock."""
        raise NotImplementedError

    def later(self, steps: float) -> Expr:
        """A follower that is so many steps ahead of this one."""
        raise NotImplementedError

    def rate(self) -> Expr:
        """A follower for the time derivative of this one."""
        raise NotImplementedError


def follows(terminal: Expr, clock: Expr) -> bool:
    return isinstance(terminal, Follower) and terminal.clock is clock
