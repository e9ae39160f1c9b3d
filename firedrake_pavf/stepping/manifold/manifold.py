"""The solvers that put a level among the states that a system admits."""

from functools import cached_property

import numpy as np

from ...backend.vectors import scalar
from ...solvers.planner import Planner
from ...structure.fields import block
from ...symbolic.entries import entries_in
from ...symbolic.forms import total
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import Trace
from .consistency import Consistency
from .constraints import Constraints
from .riesz_map import RieszMap


class Manifold:
    """The states of `system` whose algebraic fields are right, and that meet its constraints.

    Attributes
    ----------
    trace
        Records how levels come about, for derivatives.
    solved
        Takes a level and its time to the level with its algebraic and defined fields right.
    constraints
        None if the system has no multipliers.
    """

    def __init__(self, system: SemiDiscreteSystem, planner: Planner, trace: Trace) -> None:
        _refuse_what_multipliers_cannot_follow(system)
        self.system = system
        self.trace = trace
        self.riesz_map = RieszMap(system, self.trace)
        self.solved = Consistency(system, planner, trace)
        self.constraints = None
        if system.multipliers:
            self.constraints = Constraints(system, planner, self.trace, self.riesz_map, self.solved)

    @cached_property
    def energy(self) -> Evaluator[float]:
        """Takes a level to H."""
        return Evaluator(self.system.forms, self.system.forms.H)

    def retracted(
        self, values: np.ndarray, time: float, before: np.ndarray | None = None
    ) -> np.ndarray:
        """`values`, put on the manifold, with any holonomic constraints as they were `before`."""
        values = self.solved(values, time)
        return self.constraints.projected(values, time, before) if self.constraints else values

    def admissible(self, values: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The part of `direction` that keeps linear Casimirs, and the constraints at `values`."""
        kept = self.system.properties.linear_invariants.removed_from(direction)
        direction = self.trace.corrected(kept, direction)
        if self.constraints:
            return self.constraints.tangent(values, scalar(self.system.time.clock), direction)
        return direction

    def try_to_refresh(self) -> bool:
        """Catch up with new coefficients. False means that all must be built again."""
        return self.system.try_to_refresh()


def _refuse_what_multipliers_cannot_follow(system: SemiDiscreteSystem) -> None:
    """Multipliers are found from the time derivative of their constraints, at one instant."""
    if not system.multipliers:
        return
    if system.boundary_mu.is_apart:
        raise ValueError(
            f"Field {system.multipliers.numbers[0]} is a multiplier, which cannot be found if "
            "mu_bcs are on other nodes than bcs. Give u and μ data on the same nodes, or impose "
            "the other conditions weakly, by a penalty on ds."
        )
    constraints = total([system.forms.constraint, block(system.forms.source, system.multipliers)])
    for field in system.defined.each():
        if entries_in(constraints, system.u) & field.entries:
            raise ValueError(
                f"A constraint contains field {field.numbers[0]}, which is defined. Write the "
                "constraint in the stepped fields."
            )
