"""Which kind of step a rule makes."""

from ..schemes.rule import StepRule
from ..solvers.planner import Planner
from .explicit.step import ExplicitStep
from .manifold.manifold import Manifold
from .steps.implicit import ImplicitStep
from .steps.multistage import MultistageStep
from .steps.one_stage import OneStageStep
from .steps.step import Step


def step_for(
    manifold: Manifold, rule: StepRule, planner: Planner, lender: ImplicitStep | None = None
) -> Step:
    if rule.composition:
        return ExplicitStep(manifold, rule, planner)
    return (MultistageStep if rule.stages else OneStageStep)(manifold, rule, planner, lender)
