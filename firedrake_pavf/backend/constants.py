"""Constants whose values do not decide which kernel is compiled."""

import firedrake


class Constant(firedrake.Constant):
    """A Constant whose repr does not show its value.

    UFL sorts operands by repr, which for Firedrake's own class starts with the value. Another dt
    could then mean another kernel, and other round-off.
    """

    def __repr__(self) -> str:
        return f"Constant(count={self.count():012d})"
