"""Components that follow others node by node, as a displacement does its velocity.

Their equations read M (q − Cp) = r, with a constant matrix C. So q = Cp + M⁻¹r leaves a system for
p alone, whose factors are a quarter of the size, or an eighth if they become symmetric.
"""

from collections.abc import Callable

import numpy as np

from .... import roundoff
from ....backend.products import MatrixProduct
from ....backend.vectors import norms, summed
from ..blocks import Pattern, part

Solve = Callable[[np.ndarray, np.ndarray], None]


class StaticCondensation:
    """Finds and eliminates the components `q` that follow the others, `p`. `rates` is C."""

    def __init__(self, pattern: Pattern, blocks: np.ndarray) -> None:
        self._pattern = pattern
        self._width = blocks.shape[1]
        on_diagonal = blocks[pattern.diagonal]
        # A Dirichlet node has a row of the identity, and follows nothing.
        self._follows = np.count_nonzero(on_diagonal, axis=2) > 1
        by_node = np.moveaxis(on_diagonal * self._follows[..., None], 0, -1).copy()
        sums = summed(pattern.comm, by_node.sum(axis=-1))  # Only the last axis is summed pairwise.
        rates = np.zeros_like(sums)
        followers = list[int]()
        for i, row in enumerate(sums):
            is_bound = rates[:, i].any() or row[followers].any()
            if row[i] and not is_bound and self._is_one_matrix(blocks[:, i], i, row / row[i]):
                rates[i] = -row / row[i]
                followers = [*followers, i]
        self.q = np.array(followers, dtype=int)
        self.p = np.setdiff1d(np.arange(self._width), self.q)
        self.rates = rates[np.ix_(self.q, self.p)]
        self._follows = self._follows[:, self.q]

    def __bool__(self) -> bool:
        return bool(self.q.size)

    def _is_one_matrix(self, entries: np.ndarray, i: int, multiples: np.ndarray) -> bool:
        pattern = self._pattern
        mass = entries[:, i, None]
        misfit = entries - multiples * mass * self._follows[pattern.rows, i, None]
        misfit[:, i] = 0
        bounds = roundoff.ASSEMBLY * pattern.row_sums(mass[:, None]) * abs(multiples)
        return not pattern.exceeds(misfit[..., None], bounds)

    def split(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """M, and the matrix for p."""
        q = self.q
        p = self.p
        self._force = _Product(self._pattern, part(blocks, p, q))
        return part(blocks, q, q), part(blocks, p, p) + part(blocks, p, q) @ self.rates

    def solve(
        self, load: np.ndarray, solution: np.ndarray, mass: Solve, reduced: Solve, rough: float
    ) -> None:
        """M⁻¹r is left out if r is below the share `rough` of the load, as after one update."""
        load, solution = (x.reshape(-1, self._width) for x in (load, solution))
        left = load.take(self.q, axis=1)
        right = load.take(self.p, axis=1)
        shift = np.zeros_like(left)
        p = np.empty_like(right)
        sizes = [norms(self._pattern.comm, x.ravel(), [slice(None)]) for x in (left, right)]
        if not sizes[0] <= rough * sizes[1]:
            mass(left, shift)
            right -= self._force(shift)
        reduced(right, p)
        solution[:, self.q] = p.dot(self.rates.T) * self._follows + shift
        solution[:, self.p] = p


class _Product:
    """By a matrix of blocks that need not be square, with a row for each node."""

    def __init__(self, pattern: Pattern, blocks: np.ndarray) -> None:
        self._rows, self._columns = blocks.shape[1:]
        width = max(self._rows, self._columns)
        square = np.zeros((len(blocks), width, width))
        square[:, : self._rows, : self._columns] = blocks
        given, self._multiply, found = MatrixProduct(pattern.matrix(square)).prepared(1)
        self._given = given.reshape(-1, width)
        self._found = found.reshape(-1, width)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        self._given[:, : self._columns] = values
        self._multiply()
        return self._found[:, : self._rows]
