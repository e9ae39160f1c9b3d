"""The time loop, which keeps the last good state however it ends."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import NamedTuple, TypeAlias

from firedrake.petsc import PETSc
from ufl import Form
from ufl.classes import Expr

from ..backend.assembly import ScalarAssembler
from ..backend.vectors import scalar
from ..schedule import INTERVAL
from ..symbolic.forms import require_form
from .keepers import revisit_discarded_steps
from .rendezvous import Rendezvous
from .run import Run, checked_step_size
from .steps import Steps

Functional: TypeAlias = Form | Callable[[], float]


class Action(NamedTuple):
    """Something to do every so many steps, and perhaps at the ends of a run."""

    do: Callable[[], object]
    every: int = 0  # never, if 0
    first: bool = False
    last: bool = False
    rescue: bool = False  # whether it is due when an error or Ctrl-C ends the run
    repeats: bool = False  # whether it is done again for steps that a fallback has replaced


class Loop:
    """Takes steps, with actions between them. No action is done twice for one state."""

    def __init__(self, run: Run, actions: Sequence[Action]) -> None:
        self._run = run
        self._actions = actions
        self._done: dict[int, tuple[int, float]] = {}

    def run(self, steps: Steps) -> None:
        run = self._run
        interrupts = self._run.interrupts
        with interrupts, Rendezvous(run.comm) as self._ranks, closing(steps):
            begun = False
            try:
                self._perform(lambda action: action.first)
                begun = True
                self._take(steps)
            except BaseException as error:
                # A run that has not begun must not replace an older checkpoint.
                if not interrupts.urgent and self._ranks.all_have_failed() and begun:
                    self._rescue(error)
                raise

    def _take(self, steps: Steps) -> None:
        run = self._run
        count = 0
        finished = False
        stopping = False

        def is_due(action: Action) -> bool:
            regular = action.every and count % action.every == 0
            return bool(regular or (action.last and finished) or (action.rescue and stopping))

        for count, finished in enumerate(steps, 1):  # noqa: B007
            revisit_discarded_steps(run, partial(self._repeat, count))
            stopping = run.interrupts.pending()
            self._perform(is_due)
            if stopping:
                return
            if count % INTERVAL == 0:
                # In parallel, PETSc frees what Python has dropped only when asked to.
                PETSc.garbage_cleanup(run.comm)
        # There may have been no step, or a callback may have moved t to the end.
        if any(a.last and self._is_new(i) for i, a in enumerate(self._actions)):
            run.catch_up()
            self._perform(lambda action: action.last)

    def _repeat(self, count: int, ago: int) -> None:
        """Record and write again the step that came so many before the run's step `count`."""
        for action in self._actions:
            if action.repeats and count >= ago and (count - ago) % action.every == 0:
                action.do()
                self._ranks.all_is_well()

    def _is_new(self, index: int) -> bool:
        return self._done.get(index) != self._moment

    @property
    def _moment(self) -> tuple[int, float]:
        return self._run.steps, scalar(self._run.t)

    def _perform(self, is_due: Callable[[Action], bool]) -> None:
        for index, action in enumerate(self._actions):
            if is_due(action) and self._is_new(index):
                self._done[index] = self._moment
                action.do()
                self._ranks.all_is_well()

    def _rescue(self, error: BaseException) -> None:
        """Record, write and save as far as possible, without hiding `error`."""
        run = self._run
        with ExitStack() as stack:
            assert run.state
            try:
                # A dt that leads away from the end would be of no use in a checkpoint.
                is_spoilt = checked_step_size(run.dt) * run.state.dt < 0
                if not is_spoilt:
                    run.catch_up()
            except Exception:  # A callback has spoilt u, t or dt.
                is_spoilt = True
            if is_spoilt:
                stack.enter_context(run.showing(run.state))
            for index, action in enumerate(self._actions):
                try:
                    if action.rescue and self._is_new(index):
                        action.do()
                except Exception as failure:
                    error.add_note(f"Then the last state could not be kept in full: {failure}")


def evaluator(
    name: str, functional: Functional, parameters: Mapping[str, object]
) -> Callable[[], float]:
    """A callable for a functional that the user gave under this name."""
    if isinstance(functional, Form | Expr) or not callable(functional):
        require_form(name, functional, 0, "u**2 * dx")
        return ScalarAssembler(functional, parameters)
    return functional
