"""Following a state through a checkpoint that is saved and loaded while pyadjoint records."""

from weakref import WeakValueDictionary

from firedrake import Function
from pyadjoint import Block, annotate_tape, get_working_tape, no_annotations

from ..backend.vectors import as_function, read
from ..errors import NotDifferentiable
from .variables import add_gradient, like, numbers, saved, set_checkpoint

# By the checksum of the file. Only a tape keeps them alive.
_copies: WeakValueDictionary[str, "Copy"] = WeakValueDictionary()


def note_saved(u: Function, checksum: str) -> None:
    """Keep on the tape a copy of the u that a checkpoint with this checksum holds."""
    if annotate_tape():
        _copies[checksum] = Copy(as_function(u.function_space(), read(u)), u)


def saved_copy(checksum: str) -> Function | None:
    """The copy of u from when a checkpoint was saved, if that was on the working tape."""
    block = _copies.get(checksum)
    if block is None or block not in get_working_tape().get_blocks():
        return None
    return block.get_outputs()[0].output


class Copy(Block):
    """Says that `result` already holds the values of `source`."""

    def __init__(self, result: Function, source: Function) -> None:
        """This also puts it on the tape."""
        super().__init__()
        self._is_alike = result.function_space() == source.function_space()
        self.add_dependency(source)
        get_working_tape().add_block(self)
        self.add_output(result.create_block_variable())

    def _require_alike(self) -> None:
        if not self._is_alike:
            raise NotDifferentiable(
                "A state that was saved on this tape has been loaded onto another mesh. Carry it "
                "over with interpolate() instead."
            )

    def _pass_back(self, name: str) -> None:
        if (value := getattr(self.get_outputs()[0], name)) is not None:
            self._require_alike()
            add_gradient(self.get_dependencies()[0], name, numbers(value))

    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        self._require_alike()
        set_checkpoint(self.get_outputs()[0], saved(self.get_dependencies()[0]))

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        self._pass_back("adj_value")

    @no_annotations
    def evaluate_hessian(self, markings: bool = False) -> None:
        self._pass_back("hessian_value")

    @no_annotations
    def evaluate_tlm(self, markings: bool = False) -> None:
        if (change := self.get_dependencies()[0].tlm_value) is not None:
            self._require_alike()
            (output,) = self.get_outputs()
            output.add_tlm_output(like(output.output, numbers(change)))

    def __str__(self) -> str:
        return "through a checkpoint"
