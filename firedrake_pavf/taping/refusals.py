"""Blocks for values that the tape cannot follow."""

from collections.abc import Iterable

import numpy as np
from firedrake import Function
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..backend.vectors import on_any_rank
from ..errors import NotDifferentiable
from .variables import holder, like, numbers, saved, set_checkpoint


class Refusal(Block):
    """A gradient through it raises an error with the `cause`."""

    def __init__(
        self, result: Function | AdjFloat, sources: Iterable[OverloadedType], cause: str
    ) -> None:
        """This also puts it on the tape, with the present value of `result` as its output."""
        super().__init__()
        self._cause = cause
        self._size = numbers(holder(result)).size
        for source in sources:
            self.add_dependency(source)
        get_working_tape().add_block(self)
        self.add_output(result.create_block_variable())

    def evaluate_adj_component(self, *arguments: object, **keywords: object) -> None:
        raise NotDifferentiable(self._cause)

    evaluate_hessian_component = evaluate_adj_component

    def evaluate_tlm(self, markings: bool = False) -> None:
        """This and a replay also reach values that were only printed, so they give NaN."""
        if any(variable.tlm_value is not None for variable in self.get_dependencies()):
            (output,) = self.get_outputs()
            output.tlm_value = like(output.output, np.full(self._size, np.nan))

    def recompute(self, markings: bool = False) -> None:
        set_checkpoint(self.get_outputs()[0], np.full(self._size, np.nan))

    def __str__(self) -> str:
        return "not differentiable"


class ComponentRead(Refusal):
    """Links the `variable` of `u.sub(i)` to u, which Firedrake does not do on a vector space."""

    def __init__(self, variable: BlockVariable, u: Function) -> None:
        Block.__init__(self)
        self._cause = (
            "The functional uses u.sub(i) on a vector or tensor space, which pyadjoint does not "
            "link to u. Write u[i] instead."
        )
        self._size = numbers(variable.output).size
        self.add_dependency(u)
        get_working_tape().add_block(self)
        self.add_output(variable)


class Barrier(Refusal):
    """A refusal whose output is u, without which nothing can be replayed."""

    def evaluate_tlm(self, markings: bool = False) -> None:
        if any(variable.tlm_value is not None for variable in self.get_dependencies()):
            raise NotDifferentiable(self._cause)

    def recompute(self, markings: bool = False) -> None:
        raise NotDifferentiable(self._cause)


class Overwritten(Barrier):
    """A value that was set off the tape. It counts as data, unless a control had reached it."""

    def __init__(self, item: OverloadedType, in_doubt: bool) -> None:
        """If `in_doubt`, the new value may have been computed from the old."""
        name = item.name() if isinstance(item, Function) else "A value"
        super().__init__(
            item,
            [item] * in_doubt,
            f"{name} depends on a control, but was then changed where pyadjoint could not see it. "
            "Change it with assign() or interpolate(), and do not pause the annotation meanwhile.",
        )
        self._values = numbers(holder(item))

    def recompute(self, markings: bool = False) -> None:
        set_checkpoint(self.get_outputs()[0], self._values)

    def __str__(self) -> str:
        return "set off the tape"


class ComponentWritten(Barrier):
    """A Function whose `components` were assigned on the tape, which did not link them to it."""

    def __init__(self, whole: Function, components: Iterable[Function]) -> None:
        super().__init__(
            whole,
            components,
            f"A control reaches {whole.name()} through sub(i) on a vector or tensor space, which "
            "pyadjoint does not follow. Set all components at once, as with "
            "interpolate(as_vector([...])).",
        )
        self._values = numbers(whole)
        self._given = [numbers(variable.output) for variable in self.get_dependencies()]
        self._comm = whole.comm

    def recompute(self, markings: bool = False) -> None:
        pairs = zip(self.get_dependencies(), self._given, strict=True)
        if on_any_rank(self._comm, not all(np.array_equal(saved(x), old) for x, old in pairs)):
            raise NotDifferentiable(self._cause)
        set_checkpoint(self.get_outputs()[0], self._values)
