"""How large the unknowns and the terms of each equation are, in the user's units."""

import math
from collections.abc import Callable

import numpy as np

from ... import roundoff
from ...backend.vectors import norms, summed
from ..problems.equilibration import Equilibration

FADING = 0.9  # of a remembered size at each look, so that a passage through zero does not count


class Sizes:
    """Root mean squares, one for each component of the unknown or of the residual.

    `blocks` has those of the Jacobian's blocks, `solution` those of recent solutions, and `state`
    those of the level that a solution is added to. `noise` is the round-off in each equation, if
    that has had to be measured.
    """

    def __init__(self, scaling: Equilibration) -> None:
        self._scaling = scaling
        self._layout = layout = scaling.layout
        self._comm = layout.space.comm
        self.parts = [component.dofs for component in layout.components]
        self._count = len(layout.components_of_u)
        of_delta = np.arange(len(self.parts)) < self._count
        self._multipliers = of_delta & ~layout.membership.any(axis=0)  # marks their components
        self.roots = np.maximum(norms(self._comm, np.ones(layout.size), self.parts), 1)
        self.solution, self.state, self.noise = np.zeros((3, len(self.parts)))
        self.blocks = np.eye(len(self.parts))
        self.coupled = self.blocks > 0  # which unknowns each equation has
        self.gains = np.eye(len(layout.fields))  # see `_gains_between_fields`
        # For each field, the norm of the terms whose round-off reaches it. `prevented` is the part
        # of that which is the change that multipliers have cancelled.
        self.noise_scales = self.prevented = np.zeros(len(layout.fields))

    def of(self, values: np.ndarray) -> np.ndarray:
        """The sizes of the components of a vector."""
        return norms(self._comm, values, self.parts) / self.roots

    def by_field(self, sizes: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each field of δ, from the sizes of the components."""
        return np.hypot.reduce(self._layout.membership * sizes * self.roots, axis=1)

    @property
    def terms(self) -> np.ndarray:
        """The size of the terms of each equation."""
        return self.blocks @ self.solution

    @property
    def passed_on(self) -> np.ndarray:
        """The round-off in each equation from that which other equations leave in its unknowns."""
        return roundoff.EPSILON * self.blocks @ _over_the_diagonal(self.blocks) @ self.solution

    def note_solution(self, solution: np.ndarray) -> None:
        remembered = np.where(np.isfinite(self.solution), self.solution, 0)
        self.solution = np.maximum(self.of(solution), FADING * remembered)

    def note_state(self, state: np.ndarray) -> None:
        parts = [component.dofs for component in self._layout.components_of_u]
        sizes = norms(self._comm, state, parts) / self.roots[: self._count]
        self.state[: self._count] = np.maximum(sizes, roundoff.TINY)

    def measure_blocks(self, action: Callable[[np.ndarray], np.ndarray]) -> None:
        """Apply the scaled Jacobian to random signs, which do not cancel as a smooth field does."""
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], self._layout.size)
        signs[self._layout.constrained] = 0
        columns = []
        for part in self.parts:
            probe = np.zeros_like(signs)
            probe[part] = signs[part]
            columns.append(self.of(action(probe)))
        blocks = np.array(columns).T / np.outer(self._scaling.rows, self._scaling.columns)
        # A component with no free nodes has no equation.
        empty = summed(self._comm, [signs[part].any() for part in self.parts]) == 0
        blocks[empty, empty] = blocks.diagonal().max() or 1
        self.coupled = blocks > 0
        self.blocks = _with_pivots(np.nan_to_num(blocks, posinf=0))

    def expect(self, load: np.ndarray) -> None:
        """Estimate `solution` from the sizes of the load, before there is one."""
        blocks = self.blocks
        diagonal = blocks.diagonal()
        multipliers = self._multipliers
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.nan_to_num(load / diagonal, posinf=0)
            # Components with no load of their own are driven by others, until each equation has
            # terms. One without any would keep units that may be far from its neighbours'. A load
            # that is only round-off counts as none.
            for _ in self.parts:
                driven = np.nan_to_num(blocks @ sizes / diagonal, posinf=0)
                sizes = np.where(sizes > roundoff.ASSEMBLY * driven, sizes, driven)
                terms = blocks @ sizes
                is_noise = (sizes > 0) & (sizes * diagonal < roundoff.ASSEMBLY * terms)
                if terms.all() and not is_noise.any():
                    break
            # A multiplier is as large as it takes to cancel the changes that it acts on.
            pushes = (blocks / diagonal[:, None])[~multipliers][:, multipliers]
            cancelling = sizes[~multipliers] @ pushes / (pushes**2).sum(axis=0)
        sizes[multipliers] = np.fmax(sizes[multipliers], cancelling)
        self.solution = sizes
        self.noise[:] = 0

    def follow_round_off(self) -> None:
        """Bring `gains`, `noise_scales` and `prevented` up to date."""
        count = self._count
        # Round-off in u reaches δ through its own equation and through that of μ.
        spread = _over_the_diagonal(self.blocks)
        if len(self._layout.fields) > 1:
            self.gains = self._gains_between_fields(spread)
        # The force of a multiplier can cancel another, and then leaves only its round-off.
        prevented = spread @ (self._multipliers * self.solution)
        self.prevented = self.by_field(prevented)
        reached = spread @ self.state + prevented
        reached[count:] = np.maximum(reached[count:], self.solution[count:])  # if u = 0 but μ ≠ 0
        reached[:count] += spread[:count, count:] @ reached[count:]
        self.noise_scales = self.by_field(reached)

    def _gains_between_fields(self, spread: np.ndarray) -> np.ndarray:
        """The norm of the error that a rough one in field j gives field i in the next step.

        So a displacement must be solved for well enough not to shake the momentum.
        """
        count = self._count
        weights = self._layout.membership
        drive = spread[:count, :count] + spread[:count, count:] @ spread[count:, :count]
        # Of the terms of a step, half are those of the old level; the step's own matrix damps them.
        gains = 2 * drive / (1 + drive * drive.T)
        gains *= np.outer(self.roots, 1 / self.roots)[:count, :count]
        in_fields = weights[:, None, :count, None] * gains * weights[None, :, None, :count]
        by_field = in_fields.max(axis=(2, 3))
        np.fill_diagonal(by_field, 1)
        return np.maximum(np.nan_to_num(by_field), roundoff.TINY)


def _over_the_diagonal(blocks: np.ndarray) -> np.ndarray:
    diagonal = blocks.diagonal()
    return blocks / np.where(diagonal > 0, diagonal, math.inf)[:, None]


def _with_pivots(blocks: np.ndarray) -> np.ndarray:
    """Where a block on the diagonal is zero, the size of its Schur complement takes its place.

    The way from a multiplier back to its constraint leads through δ, and perhaps through μ.
    """
    spread = _over_the_diagonal(blocks)
    direct = (blocks @ spread).diagonal()
    through_mu = (blocks @ spread @ spread).diagonal()
    return blocks + np.diag((blocks.diagonal() == 0) * np.where(direct > 0, direct, through_mu))
