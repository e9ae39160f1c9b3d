"""The equations of a step of order 4 or more."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form

from ...backend.constants import Constant
from ...schemes.rule import Stages
from ...solvers.preconditioning.splittings import splitting
from ...solvers.problems.formulation import SplitProblem, StepEquations
from ...solvers.problems.stages import SampledTerm, StageProblem, StepClock
from ...symbolic.collocation import Sampling, at_gauss_points
from ...symbolic.forms import depends_on, differentiate, substitute
from ..equation.semi_discrete import SemiDiscreteSystem


class StageForms:
    """`problem` is for the unknowns that `formulated` chooses.

    The discrete derivative of H is the sum of `quadratic` and `measured`, as forms on the space of
    u. In the problem, `gradient` stands for the second.
    """

    def __init__(
        self,
        system: SemiDiscreteSystem,
        stages: Stages,
        formulated: Callable[[StepEquations], SplitProblem],
        pairs: np.ndarray | None,
    ) -> None:
        self._system = system
        self._count = (count := stages.count)
        self.state = (state := Function(system.space))
        increment = Function(system.space)
        self.clock = StepClock(system.clock, system.dt)
        nothing = Form([])
        u = system.u
        test = TestFunction(system.space)

        def formulate(**changes: Any) -> SplitProblem:
            return formulated(replace(equations, **changes))

        gamma = Constant(splitting(count)[1][0, 0])
        forcing = substitute(system.source, {u: state})
        equations = system.equations(
            state, increment, forcing=forcing, gradient=nothing, implicit=0
        )
        structure = formulate()
        sampling = stages.sampling
        inputs = [Function(system.space) for _ in sampling.starts]
        switches = [Constant(0) for _ in sampling.switches[0]]
        gradient = stages.gradient(inputs, switches, (system.clock, system.dt), test)
        others = dict.fromkeys(("mass", "operator", "reaction", "forcing", "hessian"), nothing)
        form = formulate(gradient=gradient, **others).varying
        self.gradient = self._term(form, inputs, switches, sampling)
        self.measured = self._term(gradient, inputs, switches, sampling)
        at_points = at_gauss_points(count, count, with_rate=True)
        whole = structure.unknown
        terms = [self.gradient, self._term(structure.varying, [state, whole], [], at_points, whole)]

        shifted = {u: state + gamma * increment}
        single_stage = formulate(
            **system.forms_at(shifted[u]),
            forcing=substitute(system.source, shifted),
            gradient=substitute(differentiate(system.hamiltonian.rest, u, test), shifted),
            implicit=gamma,
        )
        terms = [term for term in terms if not term.form.empty()]
        single_stage = replace(single_stage, load=nothing)
        lifted = system.boundary.moving or system.boundary_mu.active
        pairs = pairs if len(structure.layout.space) == 1 else None
        self.problem = StageProblem(
            count, structure, terms, single_stage, self.clock, lifted, pairs
        )

    @cached_property
    def quadratic(self) -> SampledTerm:
        system = self._system
        state = self.state
        form = differentiate(system.hamiltonian.quadratic, system.u, TestFunction(system.space))
        sampling = at_gauss_points(self._count, self._count)
        return self._term(substitute(form, {system.u: state}), [state], [], sampling)

    def derivative_terms(self) -> list[SampledTerm]:
        self.measured.sampling = self.gradient.sampling
        return [term for term in (self.quadratic, self.measured) if not term.form.empty()]

    def _term(
        self,
        form: Form,
        inputs: Sequence[Function],
        switches: Sequence[Constant],
        sampling: Sampling,
        whole: Function | None = None,
    ) -> SampledTerm:
        clock = self.clock if depends_on(form, self._system.clock) else None
        return SampledTerm(form, inputs, switches, sampling, clock, self._system.parameters, whole)
