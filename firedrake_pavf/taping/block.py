"""A step, with all that it took, as a block on pyadjoint's tape."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from firedrake import Cofunction, Function
from firedrake.mesh import MeshGeometry
from pyadjoint import Block, OverloadedType, no_annotations
from pyadjoint.block_variable import BlockVariable

from ..backend.vectors import components, on_any_rank
from ..derivatives.data import add_stand_ins
from ..derivatives.graph import Graph, Node, Values, summed_up
from ..derivatives.levels import Nodes
from ..derivatives.linearisation_point import LinearisationPoint
from ..derivatives.switches import refuse_moving_jumps
from ..errors import NotDifferentiable
from ..stepping.state.run_state import Change, RunState
from ..stepping.state.trace import Origin, Shown
from .actions import Action, Advance, Chosen, Settle, Start
from .record import BlockTrace, Carrier, Record
from .refinement import Compared, Result, refined
from .replay import Host, replayed
from .variables import add_gradient, holder, like, numbers, on_tape, saved, set_checkpoint

_UNLIKE = (
    "The guard of the multistep scheme decided otherwise when the checkpointing schedule took a "
    "step again, so the levels do not fit. Record the run at the present controls, or use AVF()."
)
_DROPPED = (
    "The checkpointing schedule has dropped values that this derivative needs. pyadjoint takes "
    "steps again only for gradients, so record tangents and Hessians without a schedule."
)
_NOT_FINITE = (
    "The derivative of the step from t = {:.12g} is not finite. Look for a root, an absolute value "
    "or a power in the forms that has no derivative at these values."
)


class Carried(NamedTuple):
    """A tangent or a gradient for each of the `levels_in` a state with this arrangement."""

    arrangement: tuple[int, ...] | None
    rows: Sequence[np.ndarray | None]


class _Sweep(NamedTuple):
    """The nodes of one block."""

    graph: Graph
    trace: BlockTrace
    nodes: dict[Origin, Node]
    leaves: dict[Node, BlockVariable]  # those that are Functions and vary
    result: Node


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

    @contextmanager
    def _sweep(
        self, varying: Sequence[BlockVariable], weighed: Sequence[Cofunction | None]
    ) -> Iterator[_Sweep]:
        """Given the weights of u in `weighed`, it leaves out multipliers that they do not see."""
        self._refuse(varying)
        self._host.retained.restore(self.get_dependencies())
        if any(variable.checkpoint is None for variable in varying):
            raise NotDifferentiable(_DROPPED)
        parameters = {x.output: Node(None) for x in self._inputs if x in varying}
        record = self._carrier and self._carrier.checkpoint
        is_outdated = (self._chosen and self._chosen.pieces > 1) or self._given[0].is_control
        trace = record.trace if isinstance(record, Record) and not is_outdated else None
        with self._borrowed(replays=trace is None), ExitStack() as stack:
            manifold = self._host.discretisation.manifold
            if trace is None or trace.manifold is not manifold:
                trace = self._replayed()[1]
            point = LinearisationPoint(manifold, self._host.adjoint_cache, parameters)
            add_stand_ins(stack.enter_context(point.in_use()))
            for action in self._actions if parameters else ():
                if isinstance(action, Advance | Chosen):
                    refuse_moving_jumps(point, action.time, action.length)
            result = trace.result
            if isinstance(result.how, Shown) and weighed:
                dofs = manifold.system.multipliers.dofs
                sees = any(numbers(x)[dofs].any() for x in weighed if x is not None)
                result = result if on_any_rank(manifold.system.comm, sees) else result.sources[0]
            results = [result, *trace.kept]
            nodes = Nodes(point).of([*results, *trace.given, *trace.carried])
            leaves = {
                nodes[o]: x for o, x in zip(trace.given, self._given, strict=True) if x in varying
            }
            leaves |= {parameters[x.output]: x for x in self._inputs if x in varying}
            yield _Sweep(
                Graph(map(nodes.__getitem__, results)), trace, nodes, leaves, nodes[result]
            )

    def _varying(self, markings: bool) -> list[BlockVariable]:
        if markings:
            return [x for x in self.get_dependencies() if x.is_control_dependent]
        free = (x for x in self.get_dependencies() if x not in self._clocks)
        return [x for x in free if isinstance(x.output, Function | Carrier)]

    def _level_of(self, variable: BlockVariable, values: np.ndarray) -> np.ndarray:
        """Without the multipliers of a u that goes on, which no level has."""
        multipliers = self._host.discretisation.system.multipliers
        goes_on = not isinstance(self._actions[0], Start | Settle) and variable in self._given
        return np.where(multipliers.dofs, 0, values) if multipliers and goes_on else values

    def _changes(self, sweep: _Sweep) -> Values:
        changes = {}
        trace = sweep.trace
        before = self._before
        if trace.carried and isinstance(before, BlockVariable) and before.tlm_value:
            pairs = _fitted(before.tlm_value, trace.carried, trace.before)
            changes = {
                sweep.nodes[origin]: rows for origin, rows in pairs if origin not in trace.given
            }
        for node, variable in sweep.leaves.items():
            if variable.tlm_value is not None:
                changes[node] = self._level_of(variable, numbers(variable.tlm_value))[None]
        return changes

    def _weights(self, sweep: _Sweep, name: str) -> Values:
        value, carried = [*(getattr(x, name) for x in self.get_outputs()), None][:2]
        weights = {} if value is None else {sweep.result: numbers(value)[None]}
        for origin, rows in _fitted(carried, sweep.trace.kept, sweep.trace.after):
            node = sweep.nodes[origin]
            weights[node] = weights[node] + rows if node in weights else rows
        return weights

    def _live(self, sweep: _Sweep, varying: Sequence[BlockVariable]) -> set[Node]:
        carried = sweep.trace.carried if self._before in varying else ()
        return sweep.graph.depending_on([*sweep.leaves, *(sweep.nodes[x] for x in carried)])

    def _hand_back(self, sweep: _Sweep, name: str, found: Values) -> None:
        self._check(found.values())
        for node, variable in sweep.leaves.items():
            if node in found:
                add_gradient(variable, name, self._level_of(variable, found.pop(node)[0]))
        rows = [found.pop(sweep.nodes[origin], None) for origin in sweep.trace.carried]
        if isinstance(self._before, BlockVariable) and any(x is not None for x in rows):
            if known := getattr(self._before, name):
                rows = list(map(summed_up, zip(known.rows, rows, strict=True)))
            setattr(self._before, name, Carried(sweep.trace.before, rows))

    def _check(self, arrays: Iterable[np.ndarray | None]) -> None:
        finite = all(np.isfinite(x).all() for x in arrays if x is not None)
        if on_any_rank(self._host.u.comm, not finite):
            raise NotDifferentiable(_NOT_FINITE.format(self._actions[0].time))

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        varying = self._varying(markings)
        outputs = self.get_outputs()
        if not varying or all(x.adj_value is None for x in outputs):
            return

        def gradients() -> tuple[tuple[_Sweep, Values], Compared]:
            with self._sweep(varying, [outputs[0].adj_value]) as sweep:
                weights = self._weights(sweep, "adj_value")
                live = self._live(sweep, varying)
                found = sweep.graph.gradients(weights, live)
            shares = [
                (found.get(node), None if x.adj_value is None else numbers(x.adj_value))
                for node, x in sweep.leaves.items()
                if x not in self._given
            ]
            return (sweep, found), Compared(found.get(sweep.nodes[sweep.trace.given[0]]), shares)

        sweep, found = self._refined(gradients)
        self._hand_back(sweep, "adj_value", found)

    def _refined(self, sweep: Callable[[], tuple[Result, Compared]]) -> Result:
        u = self._host.u
        return refined(self._chosen, sweep, components(u.function_space()), u.comm)

    @no_annotations
    def evaluate_tlm(self, markings: bool = False) -> None:
        if not (varying := [x for x in self.get_dependencies() if x.tlm_value is not None]):
            return

        def tangents() -> tuple[tuple[_Sweep, Values], Compared]:
            with self._sweep(varying, ()) as sweep:
                found = sweep.graph.tangents(self._changes(sweep))
            return (sweep, found), Compared(found.get(sweep.result))

        sweep, found = self._refined(tangents)
        output = self.get_outputs()[0]
        change = found.get(sweep.result)
        rows = [found.get(sweep.nodes[origin]) for origin in sweep.trace.kept]
        self._check([change, *rows])
        change = np.zeros_like(sweep.trace.result.value) if change is None else change[0]
        output.add_tlm_output(like(output.output, change))
        if self._carrier:
            self._carrier.tlm_value = Carried(sweep.trace.after, rows)

    @no_annotations
    def evaluate_hessian(self, markings: bool = False) -> None:
        varying = self._varying(markings)
        outputs = self.get_outputs()
        if not varying or all(x.adj_value is None and x.hessian_value is None for x in outputs):
            return
        with self._sweep(varying, [outputs[0].adj_value, outputs[0].hessian_value]) as sweep:
            weights = self._weights(sweep, "adj_value"), self._weights(sweep, "hessian_value")
            tangents = sweep.graph.tangents(self._changes(sweep))
            found = sweep.graph.curvatures(*weights, tangents, self._live(sweep, varying))
            self._hand_back(sweep, "hessian_value", found)


def _fitted(
    carried: Carried | None, origins: Sequence[Origin], expected: tuple[int, ...] | None
) -> list[tuple[Origin, np.ndarray]]:
    if carried is None:
        return []
    if carried.arrangement != expected:
        raise NotDifferentiable(_UNLIKE)
    return [(x, rows) for x, rows in zip(origins, carried.rows, strict=True) if rows is not None]
