"""Which kind of step a rule makes."""

from ..schemes.rule import StepRule
from ..solvers.planner import Planner
from .explicit.step import ExplicitStep
from .manifold.manifold import Manifold
from .steps.implicit import ImplicitStep
from .steps.step import Step


def step_for(
    manifold: Manifold, rule: StepRule, planner: Planner, lender: ImplicitStep | None = None
) -> Step:
    """The step of `rule`. An implicit one may use the preconditioner of `lender`."""
    if rule.composition:
        return ExplicitStep(manifold, rule, planner)
    return ImplicitStep(manifold, rule, planner, lender)
