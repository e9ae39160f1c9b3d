"""A step, with all that it took, as a block on pyadjoint's tape."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np
from firedrake import Cofunction, Function
from firedrake.mesh import MeshGeometry
from pyadjoint import Block, OverloadedType, no_annotations
from pyadjoint.block_variable import BlockVariable

from ..backend.vectors import on_any_rank
from ..derivatives.data import add_stand_ins
from ..derivatives.graph import Node
from ..derivatives.linearisation_point import LinearisationPoint
from ..derivatives.switches import refuse_moving_jumps
from ..errors import NotDifferentiable
from ..stepping.state.run_state import Change, RunState
from ..stepping.state.trace import Shown
from .actions import Action, Advance, Chosen, Settle, Start
from .prescribed import THROUGH_A_FUNCTION, Sources
from .record import BlockTrace, Carrier, Record
from .refinement import refined
from .replay import Host, replayed
from .sweep import Ends, Sweep
from .variables import holder, numbers, on_tape, saved, set_checkpoint

_DROPPED = (
    "The checkpointing schedule has dropped values that this derivative needs. pyadjoint takes "
    "steps again only for gradients, so record tangents and Hessians without a schedule."
)


class StepBlock(Block):
    """Maps `given` Functions, the forms' inputs and any carrier to u or H, and a new carrier.

    It holds no values of its own, so a checkpointing schedule bounds its memory.
    """

    def __init__(
        self,
        host: Host,
        actions: Sequence[Action],
        given: Sequence[Function],
        before: Carrier | RunState | None,
        bypassed: Sequence[BlockVariable],
    ) -> None:
        """A state `before` is one from off the tape, of which only the guard's memory is used.

        The `bypassed` values of u are those of steps that a fallback in this block takes again.
        """
        super().__init__()
        self._host = host
        self._actions = tuple(actions)
        self._bypassed = bypassed
        self._chosen = next((action for action in actions if isinstance(action, Chosen)), None)
        self._data = host.data
        self._given = self._depend_on(given)
        self._inputs = self._depend_on(host.inputs)
        self._clocks = self._depend_on([host.t, host.dt])
        last = actions[-1]
        middle = last.time + (last.length / 2 if isinstance(last, Advance | Chosen) else 0)
        prescriptions = host.discretisation.system.time.prescriptions
        self._prescribed = Sources(prescriptions, middle, self._depend_on)
        self._before = self._depend_on([before])[0] if isinstance(before, Carrier) else before

    def _depend_on(self, items: Sequence[OverloadedType]) -> list[BlockVariable]:
        for item in items:
            self.add_dependency(on_tape(item))
        return self.get_dependencies()[len(self.get_dependencies()) - len(items) :]

    def __str__(self) -> str:
        names = ", ".join(type(action).__name__ for action in self._actions)
        return f"TimeStepper at t = {self._actions[0].time:.6g}: {names}"

    @property
    def _carrier(self) -> BlockVariable | None:
        outputs = self.get_outputs()
        return outputs[1] if len(outputs) > 1 else None

    def _borrowed(self, replays: bool) -> AbstractContextManager[None]:
        host = self._host
        first = self._actions[0]
        values = {holder(variable.output): saved(variable) for variable in self._inputs}
        values |= {host.u: saved(self._given[0]), host.t: np.array([first.time])}
        starts = isinstance(first, Start) and first.change is not Change.DT
        return host.lent(values, self._data, afresh=replays and starts)

    def _replayed(self) -> tuple[RunState | None, BlockTrace]:
        before = self._before
        if isinstance(before, BlockVariable):
            record = before.saved_output
            before = (record.latest if isinstance(record, Carrier) else record).state
        given = list(map(saved, self._given))
        u_is_control = self._given[0].is_control
        return replayed(self._host.discretisation, self._actions, given, before, u_is_control)

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        self._refuse([x for x in self._clocks if x.is_control])
        if self._prescribed.have_changed(self._host.u.comm):
            raise NotDifferentiable(THROUGH_A_FUNCTION)
        if self._chosen:
            self._chosen.parts = None
            self._chosen.pieces = 1
        self._host.retained.keep(self.get_dependencies(), self.get_outputs()[0].creation_timestep)
        with self._borrowed(replays=True):
            state, trace = self._replayed()
        set_checkpoint(self.get_outputs()[0], trace.result.value)
        if state and self._carrier:
            record = Record(self._host.u.function_space(), state, trace)
            self._carrier.checkpoint = record._ad_create_checkpoint()

    def _refuse(self, varying: Sequence[BlockVariable]) -> None:
        if any(variable.is_control for variable in self._bypassed):
            raise NotDifferentiable(
                "u is a control at a step that PAVF's fallback has discarded. Use Furihata()."
            )
        for variable in varying:
            if variable in self._prescribed.variables:
                raise NotDifferentiable(THROUGH_A_FUNCTION)
            if variable in self._clocks:
                raise NotDifferentiable(
                    "t or dt depends on a control, but steps are replayed at their recorded times. "
                    "Scale the time instead, by a Function in the Real space in the operator."
                )
            if isinstance(variable.output, MeshGeometry):
                raise NotDifferentiable(
                    "The mesh depends on a control, but steps have no shape derivative. Keep the "
                    "mesh fixed, and write the map onto the domain into the forms as a Function."
                )
            if variable in self._inputs and not isinstance(variable.output, Function):
                raise NotDifferentiable(
                    "A Constant in the forms depends on a control, and Firedrake does not "
                    'differentiate by those. Use a Function in FunctionSpace(mesh, "R", 0).'
                )

    def _swept(
        self,
        run: Callable[[Sweep], None],
        varying: Sequence[BlockVariable],
        weights: Sequence[Cofunction | None] = (),
    ) -> Sweep:
        """A sweep that has been `run`. It leaves out multipliers that any `weights` do not see."""
        host = self._host
        first = self._actions[0]
        self._refuse(varying)
        host.retained.restore(self.get_dependencies())
        if any(variable.checkpoint is None for variable in varying):
            raise NotDifferentiable(_DROPPED)
        ends = Ends(
            [x if x in varying else None for x in self._given],
            next((x for x in varying if x is self._before), None),
            {x: Node(None) for x in self._inputs if x in varying},
            self.get_outputs()[0],
            self._carrier,
        )
        parameters = {x.output: node for x, node in ends.parameters.items()}
        record = self._carrier and self._carrier.checkpoint
        is_outdated = (self._chosen and self._chosen.pieces > 1) or self._given[0].is_control
        trace = record.trace if isinstance(record, Record) and not is_outdated else None
        with self._borrowed(replays=trace is None):
            manifold = host.discretisation.manifold
            multipliers = manifold.system.multipliers
            if trace is None or trace.manifold is not manifold:
                trace = self._replayed()[1]
            if weights and isinstance(trace.result.how, Shown):
                sees = any(numbers(x)[multipliers.dofs].any() for x in weights if x is not None)
                if not on_any_rank(host.u.comm, sees):
                    trace = trace._replace(result=trace.result.sources[0])
            with LinearisationPoint(manifold, host.adjoint_cache, parameters).in_use() as point:
                add_stand_ins(point)
                for action in self._actions if parameters else ():
                    if isinstance(action, Advance | Chosen):
                        refuse_moving_jumps(point, action.time, action.length)
                # No level has the multipliers of a u that goes on.
                used = isinstance(first, Start | Settle) or ~multipliers.dofs
                run(sweep := Sweep(trace, point, ends, used, first.time))
        return sweep

    def _varying(self, markings: bool) -> list[BlockVariable]:
        if markings:
            return [x for x in self.get_dependencies() if x.is_control_dependent]
        free = (
            x
            for x in self.get_dependencies()
            if x not in (*self._clocks, *self._prescribed.variables)
        )
        return [x for x in free if isinstance(x.output, Function | Carrier)]

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        varying = self._varying(markings)
        outputs = self.get_outputs()
        if varying and any(x.adj_value is not None for x in outputs):
            sweep = partial(self._swept, Sweep.backward, varying, [outputs[0].adj_value])
            refined(self._chosen, sweep, self._host.u).hand_back("adj_value")

    @no_annotations
    def evaluate_tlm(self, markings: bool = False) -> None:
        if varying := [x for x in self.get_dependencies() if x.tlm_value is not None]:
            sweep = partial(self._swept, Sweep.forward, varying)
            refined(self._chosen, sweep, self._host.u).hand_on()

    @no_annotations
    def evaluate_hessian(self, markings: bool = False) -> None:
        varying = self._varying(markings)
        weights = [w for x in self.get_outputs() for w in (x.adj_value, x.hessian_value)]
        if varying and any(weight is not None for weight in weights):
            self._swept(Sweep.second_order, varying, weights[:2]).hand_back("hessian_value")
