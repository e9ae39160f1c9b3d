"""The time and the step size, as forms read them."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake import Constant, Function
from ufl import Form

from ...backend import constants
from ...backend.vectors import scalar
from ...symbolic.forms import substitute


class TimeVariables:
    """A stepper's forms read `clock` and `dt`, so that the user's `t` never has to be moved."""

    def __init__(self, t: Constant | Function, step_size: float) -> None:
        self.t = t
        self.clock = constants.Constant(scalar(t))
        self.dt = constants.Constant(step_size)
        self.step_size = step_size
        self.is_aside = False  # whether the step size is another than the run's, for a while
        self._time = self.clock.dat.data_wo

    def on_clock(self, form: Form) -> Form:
        """`form`, with `clock` in place of the user's t."""
        return substitute(form, {self.t: self.clock})

    def set_clock(self, time: float) -> None:
        self._time[0] = time

    def set_step_size(self, dt: float) -> None:
        if dt != self.step_size:
            self.step_size = dt
            self.dt.assign(dt)

    @contextmanager
    def step_of(self, length: float) -> Iterator[None]:
        """Use another dt for a while."""
        usual = self.step_size
        was_aside = self.is_aside
        try:
            self.is_aside = True
            self.set_step_size(length)
            yield
        finally:
            self.is_aside = was_aside
            self.set_step_size(usual)
