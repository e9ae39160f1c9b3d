"""Equations that only say that a displacement moves with its velocity."""

import numpy as np
from firedrake.petsc import PETSc

from ... import roundoff
from ...backend.products import times
from ...backend.vectors import on_any_rank, summed
from .layout import Layout


class Kinematics:
    """Finds the components q for which fixed(δq) + load(u) = M (δq − c p), with p their partner.

    The drift δq = c p meets those rows with no mass solve. The matrices are probed, so it does not
    matter how the forms are written. `rows` marks all such q in the `layout`, which has one copy.
    """

    def __init__(
        self, layout: Layout, pairs: np.ndarray, fixed: PETSc.Mat, load: PETSc.Mat
    ) -> None:
        self._layout = layout
        self._rates: list[tuple[int, int, float]] = []
        self.rows = np.zeros(layout.size, dtype=bool)
        for first, second in pairs.tolist():
            for q, p in ((first, second), (second, first)):
                if rate := self._rate(q, p, fixed, load):
                    self._rates.append((q, p, rate))
                    self.rows[layout.components[q].dofs] = True
                    break

    def __bool__(self) -> bool:
        return bool(self._rates)

    def drift(self, u: np.ndarray, result: np.ndarray) -> None:
        """Write c p into the `rows` of `result`."""
        layout = self._layout
        for q, p, rate in self._rates:
            result[layout.components[q].dofs] = rate * u[layout.components_of_u[p].dofs]

    def _rate(self, q: int, p: int, fixed: PETSc.Mat, load: PETSc.Mat) -> float:
        """The number c, or zero if there is none."""
        layout = self._layout
        comm = layout.space.comm
        rows = layout.components[q].dofs
        of_q = layout.components_of_u[q].dofs
        of_p = layout.components_of_u[p].dofs
        noise = np.random.default_rng(0).uniform(-1, 1, layout.size)
        others = noise.copy()
        others[of_p] = 0
        velocity = noise - others
        # Terms in other components must vanish exactly, since their units may make them tiny.
        coupled = times(load, others)[rows].any()
        others[of_q] = 0
        if on_any_rank(comm, coupled | times(fixed, layout.gather([others]))[rows].any()):
            return 0.0
        displacement = np.zeros(layout.size)
        displacement[rows] = velocity[of_p]
        diagonal = fixed.getDiagonal().array[rows]
        mass = times(fixed, displacement)[rows] / diagonal
        drive = times(load, velocity)[rows] / diagonal
        product, square = summed(comm, [(drive * mass).sum(), (mass * mass).sum()])
        rate = float(-product / square)
        fits = (abs(drive + rate * mass) <= roundoff.ASSEMBLY * abs(rate)).all()
        return 0.0 if on_any_rank(comm, not fits) else rate
