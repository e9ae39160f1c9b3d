"""Blocks for the events of a run, whose times move with the controls but are not differentiated."""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake import Constant, Function
from pyadjoint import Block, get_working_tape, no_annotations

from ..errors import NotDifferentiable
from .refusals import Barrier
from .variables import holder, holding_values, on_tape, saved


class EventEnd(Barrier):
    """Marks the end of a run at an event. Anything recorded later may use its time."""

    def __init__(self, u: Function, inputs: Sequence[Constant | Function]) -> None:
        super().__init__(
            u,
            [u, *map(on_tape, inputs)],
            "The run was ended by until=, at a time that depends on the controls and is not "
            "differentiated. Record a run to a fixed time instead.",
        )

    def evaluate_adj(self, markings: bool = False) -> None:
        if not markings or any(x.is_control_dependent for x in self.get_dependencies()):
            self.evaluate_adj_component()

    evaluate_hessian = evaluate_adj


class EventWatch(Block):
    """Refuses a replay that meets an event where the recorded run went on."""

    def __init__(
        self,
        u: Function,
        inputs: Sequence[Constant | Function],
        fires_at: Callable[[np.ndarray], bool],
        time: float,
    ) -> None:
        """`fires_at` takes the values of u. This also puts the block on the tape."""
        super().__init__()
        self._fires_at = fires_at
        self._time = time
        for item in (u, *(x for x in inputs if x is not u)):
            self.add_dependency(on_tape(item))
        get_working_tape().add_block(self)

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        u, *inputs = self.get_dependencies()
        with holding_values({holder(x.output): saved(x) for x in inputs}):
            if self._fires_at(saved(u)):
                raise NotDifferentiable(
                    f"At this value of the controls, until= would end the run by t = "
                    f"{self._time:.6g}, but a replay takes all recorded steps. Leave until out, or "
                    "bound the controls."
                )

    def __str__(self) -> str:
        return f"no event by t = {self._time:.6g}"
