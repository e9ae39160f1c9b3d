"""When to measure the sizes in a problem, and to equilibrate it anew."""

import math

import numpy as np

from ... import roundoff
from ...backend.vectors import lengths
from ...magnitudes import SMALL
from ...schedule import is_due
from ..plain import PlainDriver
from ..problems.equilibration import Equilibration
from .driver import Driver
from .sizes import Sizes

# After a smaller solution, the next may be so much larger that its squares overflow in these units.
_NEXT_TO_NOTHING = 1e-100


class Balancer:
    """Keeps the `sizes`, the equilibration and the driver's stopping test in step."""

    def __init__(self, driver: Driver | PlainDriver, scaling: Equilibration) -> None:
        self._driver = driver
        self._scaling = scaling
        self.sizes = Sizes(scaling)
        self.knows_blocks = False
        self._largest = 0.0  # the norm up to which a scaled solution needs no look
        # Since the sizes were last taken afresh.
        self._solves = 0
        self._stretch = 1.0

    def count_solve(self) -> bool:
        """Say whether the sizes are due to be looked at in this one."""
        self._solves += 1
        return is_due(self._solves) or not all(self.sizes.solution.tolist())

    @property
    def needs_survey(self) -> bool:
        """Whether no solution has yet shown the sizes of the present problem."""
        return not self.knows_blocks or max(self.sizes.solution.tolist()) < _NEXT_TO_NOTHING

    def is_lopsided(self, solution: np.ndarray) -> bool:
        """Whether one scaled equation may have hidden the others from a Krylov method's norm.

        So it does if it has soared since the scaling was chosen, or if that magnifies round-off.
        """
        scaling = self._scaling
        (size,) = lengths(scaling.layout.space.comm, scaling.scaled(solution), [slice(None)])
        return not size <= self._largest

    def refresh(self, changed: bool, stretch: float | None) -> None:
        """Follow a change in the inputs, which may have `changed` the matrix, or `stretch` dt."""
        self._stretch *= stretch or math.inf
        if not 1 / 2 < self._stretch < 2:  # Sizes count only to within such a factor.
            self.knows_blocks &= not changed
            self._solves = 0
            self._stretch = 1.0

    def restart(self) -> None:
        """The next load is unlike those before."""
        self.sizes.solution[:] = 0
        self._solves = 0

    def note_state(self, state: np.ndarray | None) -> None:
        """Take the sizes of the level that the solution is added to, if there is one."""
        if state is not None:
            self.sizes.note_state(state)
            self._driver.test.sizes = self.sizes.by_field(self.sizes.state).tolist()

    def survey(self) -> bool:
        """Estimate the sizes before there is a solution; say whether that changed the scaling."""
        sizes = self.sizes
        load = sizes.of(self._driver.residual(np.zeros(self._scaling.layout.size)))
        if not self.knows_blocks:
            sizes.measure_blocks(self._driver.action)
        self.knows_blocks = True
        sizes.expect(load / self._scaling.rows)
        rescaled = self.rebalance()
        sizes.solution[:] = 0
        return rescaled

    def rebalance(self) -> bool:
        """Change the scaling if it does not suit the present sizes, and say whether it did."""
        sizes = self.sizes
        sizes.follow_round_off()
        self._driver.test.noise_scales = sizes.noise_scales.tolist()
        if rescaled := self._scaling.balance(sizes.terms, sizes.blocks.diagonal()):
            self._driver.rescale()
        rows = self._scaling.rows
        is_noisy = (rows * sizes.passed_on).max() > roundoff.SOLVE * (rows * sizes.terms).max()
        scaled = sizes.solution * sizes.roots / self._scaling.columns
        self._largest = -1.0 if is_noisy else math.hypot(*scaled) / SMALL
        return rescaled
