"""All that is built from the user's system and scheme, and keeping it up to date.

There is one way to notice a change. `Inputs` compares the values that the forms read with a copy.
If they differ, `Discretisation.refresh` advances the system's `version`. Each part that keeps
something compares that number, and the step size, with those that it last saw.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import copy

from firedrake import Constant, ConvergenceError, Function
from pyadjoint import stop_annotating

from ..backend.threads import firedrakes_blas_threads
from ..backend.watching import Watch, inputs
from ..errors import NotDifferentiable, Warner
from ..schemes import Scheme
from ..solvers.planner import Planner
from ..symbolic.forms import depends_on
from ..system import HamiltonianSystem
from .equation.semi_discrete import SemiDiscreteSystem
from .equation.work import Work
from .error.estimator import ErrorEstimator
from .integrator import Integrator
from .manifold.manifold import Manifold
from .method import Method
from .multistep.fallback import WithFallback
from .multistep.integrator import MultistepIntegrator
from .multistep.stabiliser import stabilised
from .one_level import OneLevelIntegrator
from .state.run_state import Change, RunState
from .state.trace import Trace


class Inputs:
    """A copy of all that the forms and the Dirichlet data read, apart from u and t.

    Attributes
    ----------
    items
        Those of the Constants and Functions that are the user's.
    is_autonomous
        Whether nothing depends on t.
    """

    def __init__(self, method: Method) -> None:
        system = method.system
        time = system.time
        forms = [method.invariant.form, system.hamiltonian.whole, system.forms.definitions]
        forms += [system.forms.operator, system.forms.mass]
        source = system.forms.source
        is_timed = any(depends_on(form, time.clock) for form in (*forms, source))
        self.is_autonomous = not (is_timed or system.has_moving_data)
        forms += method.further.forms if method.further else []
        # Then the state itself, or the right to hold a functional, depends on the source.
        if method.k > 1 or system.unstepped or method.further:
            forms.append(source)
        self._ours = system.u, time.t, time.clock, *method.invariant.fields, *method.rule.weighing
        self._boundaries = system.boundaries
        self._interpolants = system.forms.prepared.interpolants
        self._in_forms = [*inputs(forms, *self._ours), *self._interpolants.inputs]
        self._in_source = inputs([source], *self._ours)
        self._copy_values()

    def _copy_values(self) -> None:
        self._data = [(boundary, boundary.data) for boundary in self._boundaries]
        data = [g for boundary in self._boundaries for g in boundary.expressions]
        others = dict.fromkeys([*self._in_forms, *inputs(data, *self._ours)])
        in_source = [item for item in self._in_source if item not in others]
        self._others = Watch(others)
        self._source = Watch(in_source)
        self.items = [x for x in (*others, *in_source) if x not in self._interpolants.stand_ins]

    def renewed(self) -> "Inputs":
        """Another copy, of the present values. It spares going through the forms again."""
        new = copy(self)
        new._copy_values()
        return new

    def changed_here(self) -> Change | None:
        """The most that differs from the copy on this rank."""
        replaced = any(boundary.replaced(data) for boundary, data in self._data)
        if replaced or self._others.changed_here():
            return Change.INPUTS
        return Change.SOURCE if self._source.changed_here() else None

    def expire_halos(self) -> None:
        self._others.expire_halos()
        self._source.expire_halos()


class Discretisation:
    """Owns the solvers of a stepper. A run and its replays take turns to use them.

    Attributes
    ----------
    inputs
        The values for which the solvers were last prepared.
    is_current
        False while those may be a replay's, or preparing for them has failed.
    has_budget
        Whether energy can enter or leave. It stays true when a boundary closes again.
    """

    def __init__(
        self,
        system: HamiltonianSystem,
        scheme: Scheme,
        t: Constant | Function,
        dt: float,
        planner: Planner,
        interrupts: AbstractContextManager[None],
    ) -> None:
        self._equation = system
        self._interrupts = interrupts
        self.scheme = scheme
        self.planner = planner
        self.work = Work()
        self.warner = Warner()
        self.trace = Trace()
        self.has_budget = False
        self.is_current = True
        with stop_annotating():
            self._build(t, dt)

    def _build(self, t: Constant | Function, dt: float) -> None:
        system = SemiDiscreteSystem(self._equation, t, dt, self.planner, self.work)
        manifold = Manifold(system, self.planner, self.trace)
        rule = stabilised(system, self.scheme._rule(system.hamiltonian))
        self._install(Method(manifold, rule, self.planner, self.warner))
        self.inputs = Inputs(self.method)
        self.has_budget |= system.has_budget or bool(rule.tableau.damping)
        self.is_damaged = False

    def _install(self, method: Method) -> None:
        self.method = method
        self.manifold = method.manifold
        self.system = method.system
        self.integrator: Integrator = OneLevelIntegrator(method)
        if method.k > 1:
            self.integrator = WithFallback(MultistepIntegrator(method))
        self._estimator: ErrorEstimator | None = None
        self._aside: OneLevelIntegrator | None = None

    def forget(self) -> None:
        """Replace the steps and their solvers by new ones, which have no guesses and no factors."""
        self._install(Method(self.manifold, self.method.rule, self.planner, self.warner))

    def refresh(self) -> None:
        """Prepare for a fresh start, with the present values of the inputs."""
        self.is_current = False
        self.inputs.expire_halos()
        if self.manifold.try_to_refresh():
            self.inputs = self.inputs.renewed()
        else:
            self._build(self.system.time.t, self.system.time.step_size)
        self.is_current = True

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep Ctrl-C and pyadjoint out, and mend what an unforeseen error has left."""
        with self._interrupts, stop_annotating(), firedrakes_blas_threads():
            try:
                if self.is_damaged:
                    self._build(self.system.time.t, self.system.time.step_size)
                yield
            except (ConvergenceError, NotDifferentiable, OSError, ValueError, Warning):
                raise
            except BaseException:
                self.is_damaged = True  # An exception inside a solve leaves PETSc's vectors locked.
                raise

    def estimator(self, state: RunState, keep: bool = True) -> ErrorEstimator:
        """What measures the errors of steps from `state`. A rare use need not `keep` it."""
        method = self.integrator.active(state)
        estimator = self._estimator
        if estimator is None or estimator.judged is not method.step:
            estimator = ErrorEstimator(
                self.manifold, *method.one_level, method.step, method.hamiltonian, method.k > 1
            )
        if keep:
            self._estimator = estimator
        return estimator

    @property
    def aside(self) -> OneLevelIntegrator:
        """An integrator with solvers of its own, so that those of the run are not disturbed."""
        if self._aside is None:
            method = Method(self.manifold, *self.method.one_level, self.warner)
            self._aside = OneLevelIntegrator(method)
        return self._aside
