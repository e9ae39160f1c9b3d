"""The time and the step size, as forms read them."""

from collections.abc import Iterator
from contextlib import contextmanager

import ufl
from firedrake import Constant, Function
from ufl import Form
from ufl.classes import Expr

from ...backend import constants
from ...backend.vectors import scalar, write
from ...symbolic.forms import depends_on, substitute, time_derivative
from ...system import Prescribed
from ..state.horizon import Horizon
from .prescribed import Prescription


class TimeVariables:
    """A stepper's forms read `clock` and `dt`, so that the user's `t` never has to be moved.

    Likewise they read `followers` of the clock in place of what the user has prescribed.
    """

    def __init__(self, t: Constant | Function, step_size: float, prescribed: Prescribed) -> None:
        self.t = t
        self.clock = constants.Constant(scalar(t))
        self.dt = constants.Constant(step_size)
        self.step_size = step_size
        self.is_aside = False  # whether the step size is another than the run's, for a while
        self._time = self.clock.dat.data_wo
        self.horizon = Horizon()
        self.prescriptions = [Prescription(*x, self.clock, self.dt) for x in prescribed.items()]
        self.followers = {each.item: each.follower() for each in self.prescriptions}

    def on_clock(self, form: Form) -> Form:
        """`form`, with `clock` in place of the user's t."""
        return substitute(form, {self.t: self.clock, **self.followers})

    def with_followers(self, value: Expr) -> Expr:
        """An expression that keeps the user's t, but reads all that is prescribed by the clock."""
        is_prescribed = any(depends_on(value, item) for item in self.followers)
        return ufl.replace(value, self.followers) if is_prescribed else value

    def moves(self, value: Form | Expr) -> bool:
        """Whether a form or an expression, the user's or ours, changes with the time."""
        return any(depends_on(value, x) for x in (self.t, self.clock, *self.followers))

    def rate(self, value: Expr) -> Expr:
        """The time derivative of an expression in the user's t."""
        value = self.with_followers(value)
        return time_derivative(value, self.t) + time_derivative(value, self.clock)

    def start_afresh(self) -> None:
        """Take the user's t as the time from which a run goes on."""
        self.set_clock(scalar(self.t))
        for prescription in self.prescriptions:
            prescription.start_afresh(scalar(self.t))

    def set_horizon(self, horizon: Horizon) -> None:
        self.horizon = horizon
        for prescription in self.prescriptions:
            prescription.horizon = horizon

    def show(self, time: float) -> None:
        """Give what the user has prescribed its values at this time."""
        for prescription in self.prescriptions:
            write(prescription.item, prescription(time))

    def set_clock(self, time: float) -> None:
        self._time[0] = time

    @contextmanager
    def clock_kept(self) -> Iterator[None]:
        """Set the clock back afterwards."""
        now = self._time[0]
        try:
            yield
        finally:
            self._time[0] = now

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
