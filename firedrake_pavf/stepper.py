"""The public time stepper."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from os import PathLike
from typing import NamedTuple

import petsctools
from firedrake import Constant, Function, VectorSpaceBasis
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from ufl import Form

from .backend.vectors import as_function, read, scalar
from .history import History
from .limits import checked_count
from .running import loop, reports
from .running.event import Conditions, Until
from .running.event_location import EventLocator
from .running.keepers import Keeper
from .running.paraview import ParaViewWriter
from .running.progress import Progress, compiler_notice
from .running.records import RowWriter, SaveAt, own_columns
from .running.run import Run, checked_step_size
from .running.settings import checked_accuracy, checked_save_times, checked_stops
from .running.stepping import Stepping
from .running.steps import AdaptiveSteps, Controller, FixedSteps, plan, steps_of
from .schemes import Scheme
from .solvers.options import Usage, gathered
from .solvers.plan import account
from .solvers.planner import Planner
from .stepping.state.run_state import Change, RunState
from .storage import checkpoints, file_format
from .system import HamiltonianSystem

petsctools.add_citation(
    "DahlbyOwren",
    """@misc{DahlbyOwren,
  author = {Morten Dahlby and Brynjulf Owren},
  title = {A general framework for deriving integral preserving numerical methods for {PDEs}}
}
""",
)


class SolverStats(NamedTuple):
    """Counts since the start of a run, in the order of Irksome's ``solver_stats``."""

    steps: int
    nonlinear_iterations: int
    linear_iterations: int


class TimeStepper:
    """Advances a `HamiltonianSystem` with a scheme.

    Between steps you may assign to ``u``, `dt`, `t`, or any Constant or Function in the forms.
    The stepper notices, and starts afresh from ``u``. Under MPI, call every method on all ranks.
    While ``firedrake.adjoint`` annotates, steps and `energy` are recorded on its tape.

    Parameters
    ----------
    system
        The equation and its unknown.
    scheme
        `PAVF`, `AVF`, `Furihata`, `Leapfrog`, `ExplicitPAVF`, `Midpoint` or `Kahan`.
    t, dt
        The time and the step: Constants, or Functions in the Real space. `dt` may be a number,
        and may be negative. Both are kept as attributes.
    solver_parameters
        PETSc options; see `firedrake_pavf.presets`. Those under the key ``"startup"`` apply only
        to the AVF solver that starts a multistep scheme. The solvers that find algebraic fields
        and multipliers between steps take only those under ``"algebraic"`` and ``"multipliers"``,
        and those of derivatives only those under ``"adjoint"``.
    options_prefix
        The prefix of PETSc options on the command line.
    form_compiler_parameters, appctx
        As for Firedrake's variational solvers.
    Jp
        A callable that takes the Jacobian form of a step and returns the form to precondition with.
    near_nullspace
        A callable that takes the function space of a step and returns a `VectorSpaceBasis`.
    restore_invariant
        Make the solves inexact, and project each new level so that the invariant and integrals
        such as ∫u are exact again. A solve then stops once its error is well below the local error
        of the step, or at the tolerance in `solver_parameters`. As a rule this is much faster.
    conserve
        Further 0-forms in ``u`` that the equation conserves, such as the mass. Each new level is
        projected so that they keep their values too.
    auxiliary
        Whether to solve for μ = δH/δu beside the increment. By default μ is eliminated where the
        operator or H allows it.
    fast_path
        If false, give Firedrake's own solver one UFL residual, with all stages at any order.
    """

    def __init__(
        self,
        system: HamiltonianSystem,
        scheme: Scheme,
        t: Constant | Function,
        dt: Constant | Function | float,
        *,
        solver_parameters: Mapping[str, object] | None = None,
        options_prefix: str | None = None,
        form_compiler_parameters: Mapping[str, object] | None = None,
        appctx: dict[str, object] | None = None,
        Jp: Callable[[Form], Form] | None = None,
        near_nullspace: Callable[[WithGeometry], VectorSpaceBasis] | None = None,
        restore_invariant: bool = False,
        conserve: Sequence[Form] | Form = (),
        auxiliary: bool | None = None,
        fast_path: bool = True,
    ) -> None:
        if not isinstance(system, HamiltonianSystem):
            raise TypeError(
                f"system must be a HamiltonianSystem(H, u, operator), but got {system!r:.60}."
            )
        if not isinstance(scheme, Scheme):
            raise TypeError(f"scheme must be an instance such as PAVF(), but got {scheme!r}.")
        for name, value, example in (("Jp", Jp, "J"), ("near_nullspace", near_nullspace, "W")):
            if value is not None and (isinstance(value, Form) or not callable(value)):
                raise TypeError(
                    f"{name} must be a callable, lambda {example}: ..., because the stepper "
                    f"chooses the space of a step. Got {type(value).__name__}."
                )
        self.t = _checked_scalar("t", t)
        self.dt = _checked_scalar("dt", Constant(dt) if isinstance(dt, Real) else dt)
        if self.t is self.dt:
            raise ValueError("t and dt are the same object. Give each its own Constant.")
        options, prefix = gathered(solver_parameters, options_prefix)
        planner = Planner(
            options,
            prefix,
            Usage(options),
            fast_path=fast_path,
            auxiliary=auxiliary,
            form_compiler_parameters=dict(form_compiler_parameters or {}),
            appctx=appctx,
            Jp=Jp,
            near_nullspace=near_nullspace,
            restore_invariant=restore_invariant,
            conserve=tuple(conserve) if isinstance(conserve, list | tuple) else (conserve,),
        )
        self._run = Run(system, scheme, self.t, self.dt, planner)
        self._stepping = Stepping(self._run)
        self._history: History | None = None
        self._writer: ParaViewWriter | None = None
        self._event: int | None = None
        self._last_event = math.nan, math.nan
        petsctools.cite("DahlbyOwren")

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("t", "dt") and name in vars(self):
            raise AttributeError(f"{name} cannot be replaced. Use stepper.{name}.assign(value).")
        super().__setattr__(name, value)

    def advance(self) -> None:
        """Move ``u`` forward by one `dt`. As in Irksome, the caller then moves `t`.

        Raises
        ------
        firedrake.ConvergenceError
            If the step fails. ``u`` and the stored levels are then unchanged, as they are after
            Ctrl-C.
        ValueError
            If the forms or the data contain `t`, and it has not moved since the last step.
        """
        self._stepping.advance()

    def run(
        self,
        t_end: float,
        tolerance: float | None = None,
        *,
        absolute_tolerance: float | Sequence[float] | None = None,
        max_dt: float | None = None,
        stops: Iterable[float] = (),
        until: Until | None = None,
        save_at: Iterable[float] | None = None,
        progress: bool = False,
        functionals: Mapping[str, loop.Functional] | None = None,
        record_every: int = 1,
        callback: Callable[["TimeStepper"], object] | None = None,
        callback_every: int = 1,
        output: str | PathLike[str] | None = None,
        output_every: int = 1,
        checkpoint: str | PathLike[str] | None = None,
        checkpoint_every: int = 1000,
    ) -> History:
        """Advance ``u`` and `t` until `t` is exactly `t_end`.

        If `dt` does not divide the interval, the last step is shorter. Ctrl-C and SIGTERM finish
        the step before they raise KeyboardInterrupt or SystemExit. However the run ends, its last
        good state is recorded, written and saved; see `history`.

        Parameters
        ----------
        t_end
            The final time.
        tolerance
            Choose the steps so that, in each field, the local error is at most this fraction of
            the change over the step. `dt` is the first try, and then holds the next. The scheme
            must have one level.
        absolute_tolerance
            With a tolerance: a root-mean-square error that is accepted for each radian of motion,
            however small the field. It is one number, or one for each field, in that field's units.
        max_dt
            With a tolerance: no step is longer.
        stops
            A step ends on each of these times, where data may jump.
        until
            A 0-form, a callable without arguments, an `Event`, or a list of them. The run ends
            where the first of them reaches zero; see `event`.
        save_at
            The history and the output hold exactly these times. The steps are not changed.
        progress
            Show a progress bar on a terminal, or ten lines in a log file, and say when kernels
            are being compiled.
        functionals
            Further columns for the history, by name: 0-forms, or callables without arguments.
        callback
            Called with the stepper after a step, once `t` has moved. It may change ``u`` or `dt`.
        output
            A ``.pvd`` file for ParaView, written from the present state on. Its frames from
            before the present time are kept, so a new stepper can go on with it. A new stepper
            that starts at the time of its first frame replaces it.
        checkpoint
            A file that `save` overwrites as the run goes.
        record_every, callback_every, output_every, checkpoint_every
            The steps between two of each.
        """
        run = self._run
        parameters = run.discretisation.planner.form_compiler_parameters
        end = float(t_end)
        columns = [
            loop.evaluator(f"The functional {name!r}", functional, parameters)
            for name, functional in (functionals or {}).items()
        ]
        accuracy = checked_accuracy(tolerance, absolute_tolerance, max_dt, run.discretisation)
        notice = compiler_notice(run.comm, progress)
        with notice():
            state = run.catch_up(end)
        history = History(functionals or {}, run.comm, own_columns(run, bool(accuracy)))
        start = scalar(self.t)
        whole, part = plan(start, end, state.dt)
        stops = checked_stops(() if stops is None else stops, start, end)
        controller: Controller = FixedSteps(self._stepping, stops)
        times = checked_save_times(() if save_at is None else save_at, start, end, run.steps > 0)
        if accuracy:
            looks = times if until is None else None
            controller = AdaptiveSteps(self._stepping, accuracy, end, looks)
        count = None if accuracy or stops else whole + bool(part)
        steps = steps_of(
            run, controller, end, stops, Progress(start, end, count, run.comm, progress)
        )
        locator = None
        if conditions := Conditions([] if until is None else until, self.t, run.comm, parameters):
            locator = EventLocator(run, conditions, bool(accuracy), self._last_event)
            steps = locator.ending(steps, callback is not None)

        record = RowWriter(run, history, columns, bool(accuracy))
        sampler = None
        keepers: list[Keeper] = [record]
        always = {"first": True, "last": True, "rescue": True, "repeats": True}
        actions = [loop.Action(record, checked_count("record_every", record_every, 1), **always)]
        if save_at is not None:
            if record_every != 1 or output_every != 1:
                raise ValueError(
                    "save_at takes the place of record_every and output_every. Leave those out."
                )
            sampler = SaveAt(run, times, record)
            actions = sampler.actions
            keepers.append(sampler)
        if callback is not None:
            if not callable(callback):
                raise TypeError(
                    f"callback must be a function of the stepper, but got {callback!r}."
                )
            every = checked_count("callback_every", callback_every, 1)
            actions.append(loop.Action(partial(callback, self), every))
        saving = []
        if checkpoint is not None:
            every = checked_count("checkpoint_every", checkpoint_every, 1)
            file_format.prepare(checkpoint, run.comm)
            saving = [loop.Action(partial(self.save, checkpoint), every, last=True, rescue=True)]
        if output is not None:  # Last, because it changes the file.
            every = checked_count("output_every", output_every, 1)
            write = ParaViewWriter(output, run.u, self.t)
            if self._writer and self._writer.target == write.target:
                write = self._writer
            self._writer = write
            write.begin(state.dt, continues=run.steps > 0)
            keepers.append(write)
            if sampler:
                sampler.write = write
            else:
                actions.append(loop.Action(write, every, **always))
        self._stepping.keepers.add(keepers, run.steps, state.since_rollback_point)
        self._history = history
        self._event = None
        with notice(), history._taped(partial(run.recorder.refused, 0.0, "a column of a history")):
            loop.Loop(run, actions + saving).run(steps)
        if locator:
            self._event = locator.index
            self._last_event = locator.last_event
        return history

    def invariant(self) -> float:
        """What the scheme conserves: Hp for the polarised schemes, and otherwise H.

        It includes `dissipated` minus `supplied`. `Midpoint` and `Kahan` do not conserve it.
        Before the first step, this computes the starting levels, but does not move ``u``.
        """
        run = self._run
        with run.protected():
            state = run.completed()
            value = run.discretisation.integrator.active(state).checked_value(state)
        return run.recorder.refused(value, "invariant()")

    def dissipated(self) -> float:
        """The energy that the dissipation has removed since the start: ∫r(μ, μ) dt.

        It includes what damped steps have removed, which the history also shows by itself. For a
        polarised scheme the integral runs between the mean times of the first and the present
        levels, which are those of Hp.
        """
        return self._run.recorder.refused(reports.budget(self._run)[0], "dissipated()")

    def supplied(self) -> float:
        """The energy that the source and the Dirichlet data have added, as for `dissipated`."""
        return self._run.recorder.refused(reports.budget(self._run)[1], "supplied()")

    def energy(self) -> float:
        """The true Hamiltonian at the present ``u``."""
        run = self._run
        with run.protected():
            state = run.current()
            return run.recorder.energy(state, run.discretisation.method.energy(state))

    def error_estimate(self) -> float:
        """The relative error that the last step added, in the field where it is largest.

        The step is taken again in two halves, which costs several steps; nothing changes. Before
        the first step, and after a load or a change of ``u`` or the forms, this is the error of
        the next step. It is infinite if that or the halves cannot be solved.
        """
        return self._run.recorder.refused(reports.error_estimate(self._run), "error_estimate()")

    def explain(self) -> str:
        """How a step is solved, with the argument or option that decided each part. Print it."""
        return account(reports.decisions(self._stepping))

    def solver_stats(self) -> SolverStats:
        """Steps and iterations so far. A linear step counts as one nonlinear iteration.

        Start-up and restarts are included. The measurements of the guard and of errors are not, nor
        are the solves between steps that project onto constraints and find multipliers.
        """
        return SolverStats(self._run.steps, *self._run.discretisation.work.iterations)

    @property
    def rejected_steps(self) -> int:
        """How many steps of runs with a tolerance were too inaccurate, or could not be solved."""
        return self._stepping.rejected_steps

    @property
    def restarts(self) -> int:
        """How often the guard has removed a parasitic mode."""
        return self._run.state.memory.restarts if self._run.state else 0

    @property
    def history(self) -> History | None:
        """The history of the latest `run`, also while it runs or after an error stopped it."""
        return self._history

    @property
    def event(self) -> int | None:
        """The index of the condition in ``until`` that ended the latest `run`, or None."""
        return self._event

    @property
    def auxiliary(self) -> bool:
        """Whether a step solves for μ as well as the increment."""
        return self._run.discretisation.integrator.active(self._run.state).step.plan.keeps_mu

    @property
    def snes(self) -> PETSc.SNES:
        """The PETSc solver of a step, for inspection."""
        return self._run.discretisation.integrator.active(self._run.state).step.snes

    def levels(self) -> list[Function]:
        """Copies of the k stored levels, oldest first. Once started, ``u`` is the newest."""
        copies = (as_function(self._run.u.function_space(), x) for x in reports.levels(self._run))
        return [self._run.recorder.refused(copy, "levels()") for copy in copies]

    def set_levels(self, levels: Sequence[Function]) -> None:
        """Start from your own k levels, at times t, t + dt, …, instead of from AVF steps.

        ``u`` becomes the first, and the next k − 1 calls of `advance` hand out the others.
        """
        run = self._run
        k = run.discretisation.method.k
        space = run.u.function_space()
        if len(levels) != k:
            raise ValueError(
                f"This scheme has {k} levels, but got {len(levels)}. Pass the solution at "
                "t, t + dt and so on, starting with the one at t."
            )
        if not all(isinstance(x, Function) and x.function_space() == space for x in levels):
            raise TypeError(
                "Each level must be a Function in the space of u. Interpolate it first."
            )
        with run.protected(levels):
            if run.clock.is_set_back(begins_run=True):
                run.begin_anew()
            given = RunState(list(map(read, levels)), scalar(self.t), checked_step_size(self.dt))
            run.start(given, Change.STATE)
            run.clock.caught_up()

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. An earlier file at `path` stays whole until the new one is.

        If this run neither wrote nor loaded that file, it is kept under a numbered name, such as
        ``state.1.h5``.
        """
        checkpoints.save(self._stepping, path)

    def load(self, path: str | PathLike[str]) -> None:
        """Set ``u``, `t`, `dt`, the stored levels and the counters from a checkpoint.

        The scheme and the space must be those that wrote it. To resume on another number of
        ranks, build the system on the mesh from `load_mesh`.
        """
        checkpoints.load(self._stepping, path)


def _checked_scalar(name: str, value: Constant | Function) -> Constant | Function:
    is_real = isinstance(value, Function) and value.ufl_element().family() == "Real"
    if not (is_real or isinstance(value, Constant)) or value.ufl_shape:
        raise TypeError(
            f"{name} must be a scalar Constant or a Function in the Real space, but got "
            f"{type(value).__name__}. Write {name} = Constant(...)."
        )
    return value
