"""Which kind of step a rule makes."""

from ...schemes.rule import StepRule
from ...solvers.planner import Planner
from ..equation.clocked_system import ClockedSystem
from ..explicit.step import ExplicitStep
from .multistage import MultistageStep
from .one_stage import OneStageStep
from .step import Step


def step_for(system: ClockedSystem, rule: StepRule, planner: Planner) -> Step:
    if rule.composition:
        return ExplicitStep(system, rule, planner)
    return (MultistageStep if rule.stages else OneStageStep)(system, rule, planner)
