"""Constants and Functions whose values the user gives by Python functions of time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake import Constant, Function
from ufl.classes import Expr

from ...backend import constants
from ...backend.files import on_every_rank
from ...backend.vectors import is_mixed, is_real, read, scalar, write
from ...symbolic.followers import Follower
from ..state.horizon import Horizon, same_time

_KEPT = 32  # values: those of a step and of its two halves
# A one-sided difference of order 4. Its points lie between the start of a step and any node.
_DIFFERENCE = np.array([25, -48, 36, -16, 3]) / 12
_SPACING = 2**-8  # of dt


class Prescription:
    """The values that a Python `function` of time gives to an `item`.

    Attributes
    ----------
    origin
        The time of the last fresh start. No rate looks back beyond it.
    horizon
        That of the present run. A time that only round-off has taken past it is moved back.
    """

    def __init__(
        self,
        item: Constant | Function,
        function: Callable[[float], object],
        clock: Constant,
        dt: Constant,
    ) -> None:
        self.item = item
        self.function = function
        self.clock = clock
        self.dt = dt
        self.origin = scalar(clock)
        self.horizon = Horizon()
        self._uniform = constants.Constant(np.zeros(item.ufl_shape))
        self._result = Function(item.function_space()) if isinstance(item, Function) else None
        self._known: dict[float, np.ndarray] = {}

    def start_afresh(self, time: float) -> None:
        """Forget all values, since the function may read something that the user has changed."""
        self.origin = time
        self._known = {}

    def follower(self, order: int = 0, steps: float = 0.0) -> Expr:
        """A coefficient like the item, for a time derivative so many `steps` after the clock."""
        item = self.item
        if isinstance(item, Function):
            return _Field(item.function_space()).reading(self, order, steps)
        return _Number(np.zeros(item.ufl_shape)).reading(self, order, steps)

    def __call__(self, time: float, order: int = 0) -> np.ndarray:
        """The values, or those of a time derivative, in an array that must not be modified."""
        if order:
            return self._rate(time, order)
        time = next((end for end in self.horizon if same_time(time, end)), time)
        if time not in self._known:
            if len(self._known) == _KEPT:
                del self._known[next(iter(self._known))]
            self._known[time] = self.evaluated(time)
        return self._known[time]

    def _rate(self, time: float, order: int) -> np.ndarray:
        dt = scalar(self.dt)
        # A power of 2 leaves the times exact.
        spacing = math.copysign(_SPACING * 2 ** math.frexp(dt)[1] / 2, dt)
        spacing = math.copysign(max(abs(spacing), math.ulp(time)), dt)
        if -1 < (time - self.origin) / spacing < len(_DIFFERENCE):
            spacing = -spacing
        values = np.array([self(time - j * spacing, order - 1) for j in range(len(_DIFFERENCE))])
        return np.asarray(_DIFFERENCE @ (values - values[0]) / spacing)

    def evaluated(self, time: float) -> np.ndarray:
        """The values from a new call of the function."""
        if self._result is None:
            return self._values(time)
        return on_every_rank(self._result.comm, partial(self._values, time), Exception)

    def _values(self, time: float) -> np.ndarray:
        given = self.function(time)
        values = self._interpolated(given) if isinstance(given, Expr) else self._filled(given)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The function in prescribed= gives NaN or infinity for {self._name} at t = "
                f"{time:.12g}. Check that its data cover the run and have no gaps."
            )
        return values

    def _interpolated(self, value: Expr) -> np.ndarray:
        if value.ufl_shape != self.item.ufl_shape:
            raise self._misfit(f"an expression of shape {value.ufl_shape}")
        result = self._result
        if result is None or is_real(result.function_space()):
            return read(value if hasattr(value, "dat") else self._uniform.assign(value))
        is_alike = isinstance(value, Function) and value.function_space() == result.function_space()
        return read(value if is_alike else result.interpolate(value))

    def _filled(self, given: object) -> np.ndarray:
        values = np.array(given)
        if values.dtype.kind not in "biuf":
            raise self._misfit(f"{given!r:.60}")
        result = self._result
        if values.shape == self.item.ufl_shape and result is not None:
            return self._interpolated(self._uniform.assign(values))
        is_nodal = result is not None and not is_mixed(result.function_space())
        if values.shape != (result.dat.data_ro.shape if is_nodal else self.item.ufl_shape):  # type: ignore[union-attr]
            raise self._misfit(f"an array of shape {values.shape}")
        return values.astype(float).ravel()

    @property
    def _name(self) -> str:
        return self.item.name() if isinstance(self.item, Function) else "a Constant"

    def _misfit(self, found: str) -> ValueError:
        shape = self.item.ufl_shape
        wanted = f"an array of shape {shape}" if shape else "a number"
        if self._result is not None:
            wanted += ", an array like its dat.data, a Function or a UFL expression"
        return ValueError(
            f"The function in prescribed= gives {found} for {self._name}. Let it return {wanted}."
        )


class _Reader(Follower):
    """A follower that reads a `Prescription`."""

    def reading(self, prescription: Prescription, order: int, steps: float) -> "_Reader":
        self.clock = prescription.clock
        self._prescription = prescription
        self._order = order
        self._steps = steps
        return self

    def at(self, time: float) -> np.ndarray:
        prescription = self._prescription
        return prescription(time + self._steps * scalar(prescription.dt), self._order)

    def update(self) -> None:
        write(self, self.at(scalar(self.clock)))

    def later(self, steps: float) -> Expr:
        return self._prescription.follower(self._order, self._steps + steps)

    def rate(self) -> Expr:
        return self._prescription.follower(self._order + 1, self._steps)


class _Number(_Reader, constants.Constant):
    """The stand-in for a Constant."""


class _Field(_Reader, Function):
    """The stand-in for a Function."""
