"""Checking the arguments that control a run."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

import numpy as np
from firedrake import Constant

from .. import roundoff
from ..stepping.discretisation import Discretisation
from ..stepping.state.horizon import is_beyond, same_time, time_roundoff


class Accuracy(NamedTuple):
    """What the user asks of chosen steps."""

    relative: float
    absolute: np.ndarray  # for each field but the multipliers
    max_dt: float


def checked_accuracy(
    tolerance: float | None, absolute: object, max_dt: float | None, discretisation: Discretisation
) -> Accuracy | None:
    """None for a run with fixed steps."""
    if tolerance is None:
        for name, value in (("absolute_tolerance", absolute), ("max_dt", max_dt)):
            if value is not None:
                raise ValueError(
                    f"{name} is for steps that are chosen. Pass a tolerance too, such as "
                    "tolerance=1e-4, or leave it out and set dt."
                )
        return None
    if not roundoff.ASSEMBLY <= _number("tolerance", tolerance) < 1:
        raise ValueError(
            f"tolerance is a relative error, and must be at least {roundoff.ASSEMBLY:g} and below "
            f"1, but is {tolerance}. Try 1e-6."
        )
    longest = math.inf if max_dt is None else _number("max_dt", max_dt)
    if not longest > 0:
        raise ValueError(f"max_dt must be positive, also for a run backwards, but is {max_dt}.")
    fields = len(discretisation.system.space)
    sizes = _numbers("absolute_tolerance", 0 if absolute is None else absolute)
    if len(sizes) not in (1, fields) or min(sizes) < 0:
        raise ValueError(
            f"absolute_tolerance must be one number, or one for each of the {fields} field(s) of "
            f"u, and none may be negative, but is {sizes}."
        )
    if discretisation.method.k > 1:
        raise ValueError(
            f"{type(discretisation.scheme).__name__} is a multistep scheme, which cannot change "
            "its step as it goes. For a tolerance use AVF() or Furihata(), at any order; otherwise "
            "leave tolerance out."
        )
    measured = list(discretisation.system.measured.numbers)
    return Accuracy(float(tolerance), np.resize(sizes, fields)[measured], longest)


def checked_stops(stops: Iterable[float], start: float, end: float) -> list[float]:
    """The `stops` after `start` and up to `end`, in the order of the run."""
    sign = math.copysign(1, end - start)
    times = {end if same_time(x, end) else x for x in _numbers("stops", stops)}
    inside = (x for x in times if is_beyond(x, start, sign, 0) and not is_beyond(x, end, sign, 0))
    return sorted(inside, reverse=sign < 0)


def checked_save_times(
    times: Iterable[float], start: float, end: float, resumes: bool
) -> list[float]:
    """In the order of the run. One that `resumes` has dealt with those before its `start`."""
    sign = math.copysign(1, end - start)
    found = sorted(set(_numbers("save_at", times)), reverse=sign < 0)
    margin = time_roundoff(start, end)
    if resumes:
        found = [x for x in found if sign * (start - x) <= margin]
    for time in found:
        if max(sign * (start - time), sign * (time - end)) > margin:
            raise ValueError(
                f"save_at has the time {time:.12g}, which is outside the run from t = {start:.12g} "
                f"to {end:.12g}. Leave it out, or change t_end."
            )
    return found


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | Constant):
        raise TypeError(f"{name} must be a number such as 1e-6, but got {value!r}.")
    return float(value)


def _numbers(name: str, values: object) -> list[float]:
    """One number or several, as an array."""
    if isinstance(values, str | Constant) or not isinstance(values, Iterable):
        values = [values]
    try:
        found = [_number(name, value) for value in values]
    except TypeError:
        raise TypeError(f"{name} must be a list of numbers, but got {values!r:.60}.") from None
    if not all(map(math.isfinite, found)):
        raise ValueError(f"{name} must be finite, but has NaN or infinity.")
    return found
