"""Cutting a chosen step until its derivative meets the tolerance too.

A solution at rest allows steps of any length, but the equations linearised about it do not. Such a
step is halved until two successive derivatives agree.
"""

from collections.abc import Callable

import numpy as np
from firedrake import Function

from ..backend.vectors import components, norms
from ..errors import NotDifferentiable
from ..magnitudes import VISIBLE
from .actions import SLACK, Chosen
from .sweep import Sweep

_MOST_PIECES = 1024


def refined(step: Chosen | None, sweep: Callable[[], Sweep], u: Function) -> Sweep:
    """The result of `sweep`, with `step` in as many pieces as that needs."""
    coarse = sweep()
    while step and (untested := step.untested()) is not None:
        step.pieces *= 2
        fine = sweep()
        difference = _difference(coarse, fine, untested, u)
        if difference <= SLACK * step.chooser.tolerance:
            step.pieces //= 2
            break
        if step.pieces >= _MOST_PIECES:
            if difference <= VISIBLE:
                return fine
            step.pieces = 1
            raise NotDifferentiable(
                f"The step of {step.dt:.3g} from t = {step.time:.6g} suits a solution that is at "
                "rest, but is far too long for its derivative. Record the run with max_dt, or with "
                "fixed steps."
            )
        coarse = fine
    return coarse


def _difference(coarse: Sweep, fine: Sweep, untested: np.ndarray, u: Function) -> float:
    """The largest relative difference. Parameters count only if no component was tested."""

    def size(values: np.ndarray | None) -> float:
        return 0.0 if values is None else float(norms(u.comm, values.ravel(), [slice(None)])[0])

    ratios = [0.0]
    if coarse.of_u is not None and fine.of_u is not None and (whole := size(fine.of_u)):
        parts = [part.dofs for part in components(u.function_space())]
        ratios.append(
            norms(u.comm, (fine.of_u - coarse.of_u).ravel(), parts)[untested].max() / whole
        )
    for (old, later), (new, _) in zip(coarse.shares, fine.shares, strict=True):
        if (
            untested.all()
            and old is not None
            and new is not None
            and (whole := max(size(new), size(later)))
        ):
            ratios.append(size(new - old) / whole)
    return max(ratios)
