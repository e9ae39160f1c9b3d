"""Following a state through a checkpoint that is saved and loaded while pyadjoint records."""

from weakref import WeakValueDictionary

from firedrake import Function
from firedrake.adjoint_utils.blocks import FunctionAssignBlock
from pyadjoint import Block, annotate_tape, get_working_tape

from ..backend.vectors import as_function, read
from .refusals import Barrier

# By the checksum of the file. Only a tape keeps them alive.
_copies: WeakValueDictionary[str, Block] = WeakValueDictionary()


def note_saved(u: Function, checksum: str) -> None:
    """Keep on the tape a copy of the u that a checkpoint with this checksum holds."""
    if annotate_tape():
        _copies[checksum] = copy_on_tape(as_function(u.function_space(), read(u)), u)


def saved_copy(checksum: str) -> Function | None:
    """The copy of u from when a checkpoint was saved, if that was on the working tape."""
    block = _copies.get(checksum)
    if block is None or block not in get_working_tape().get_blocks():
        return None
    return block.get_outputs()[0].output


def copy_on_tape(result: Function, source: Function) -> Block:
    """Tell the tape that `result` already holds the values of `source`."""
    if result.function_space() != source.function_space():
        return Barrier(
            result,
            [source],
            "A state that was saved on this tape has been loaded onto another mesh. Carry it over "
            "with interpolate() instead.",
        )
    block = FunctionAssignBlock(result, source)
    get_working_tape().add_block(block)
    block.add_output(result.create_block_variable())
    return block
