"""Cutting a chosen step until its derivative meets the tolerance too.

A solution at rest allows steps of any length, but the equations linearised about it do not. Such a
step is halved until two successive derivatives agree.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI

from ..backend.vectors import Component, norms
from ..errors import NotDifferentiable
from ..stepping.error.norm import VISIBLE
from .actions import SLACK, Chosen

_MOST_PIECES = 1024

Result = TypeVar("Result")


class Compared(NamedTuple):
    """The tangents or gradients of one sweep. None stands for zero."""

    of_u: np.ndarray | None
    # For each parameter, this step's share of the gradient and the sum of the later steps' shares.
    of_parameters: Sequence[tuple[np.ndarray | None, np.ndarray | None]] = ()


def refined(
    step: Chosen | None,
    sweep: Callable[[], tuple[Result, Compared]],
    parts: Sequence[Component],
    comm: MPI.Comm,
) -> Result:
    """The result of `sweep`, with `step` in as many pieces as that needs."""
    result, coarse = sweep()
    while step and (untested := step.untested()) is not None:
        step.pieces *= 2
        finer, fine = sweep()
        difference = _difference(coarse, fine, untested, parts, comm)
        if difference <= SLACK * step.chooser.tolerance:
            step.pieces //= 2
            break
        if step.pieces >= _MOST_PIECES:
            if difference <= VISIBLE:
                return finer
            step.pieces = 1
            raise NotDifferentiable(
                f"The step of {step.dt:.3g} from t = {step.time:.6g} suits a solution that is at "
                "rest, but is far too long for its derivative. Record the run with max_dt, or with "
                "fixed steps."
            )
        result = finer
        coarse = fine
    return result


def _difference(
    coarse: Compared,
    fine: Compared,
    untested: np.ndarray,
    parts: Sequence[Component],
    comm: MPI.Comm,
) -> float:
    """The largest relative difference. Parameters count only if no component was tested."""

    def size(values: np.ndarray | None) -> float:
        return 0.0 if values is None else float(norms(comm, values.ravel(), [slice(None)])[0])

    ratios = [0.0]
    if coarse.of_u is not None and fine.of_u is not None and (whole := size(fine.of_u)):
        changes = norms(comm, (fine.of_u - coarse.of_u).ravel(), [part.dofs for part in parts])
        ratios.append(changes[untested].max() / whole)
    pairs = zip(coarse.of_parameters, fine.of_parameters, strict=True)
    for (old, later), (new, _) in pairs if untested.all() else ():
        if old is not None and new is not None and (whole := max(size(new), size(later))):
            ratios.append(size(new - old) / whole)
    return max(ratios)
