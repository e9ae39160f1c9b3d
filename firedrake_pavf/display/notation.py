"""The symbols in which a scheme is written, as plain text and as LaTeX."""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import sympy
from sympy.printing.latex import latex_escape, tex_greek_dictionary
from sympy.printing.pretty.pretty_symbology import greek_unicode

_LETTERS = {letter: name for name, letter in greek_unicode.items()}


class Written(NamedTuple):
    """A piece of mathematics in both notations."""

    text: str
    latex: str

    @classmethod
    def named(cls, name: str) -> "Written":
        """A name of the user's. In LaTeX, Greek becomes Greek and other words stay words."""
        letter = _LETTERS.get(name, name)
        if letter in greek_unicode:
            latex = tex_greek_dictionary.get(letter, f"\\{letter}")
        elif re.fullmatch("[A-Za-z]|[0-9]+", name):
            latex = name
        else:
            latex = rf"\text{{{latex_escape(name)}}}"
        return cls(name if name.isidentifier() or name.isdigit() else repr(name), latex)

    @classmethod
    def joined(cls, separator: str, parts: Sequence["Written"]) -> "Written":
        """The parts in a row, with a separator that reads the same in both notations."""
        return cls(
            separator.join(part.text for part in parts),
            separator.join(part.latex for part in parts),
        )

    def primed(self) -> "Written":
        return Written(f"{self.text}'", f"{{{{{self.latex}}}'}}")


class Name(NamedTuple):
    """A letter with its subscripts and its time level, such as u_x[n+1]."""

    letter: Written
    subscripts: tuple[Written, ...] = ()
    level: Written | None = None

    @classmethod
    def parsed(cls, name: str) -> "Name":
        """A name of the user's, in which underscores start subscripts."""
        parts = name.split("_") if name.isidentifier() and all(name.split("_")) else [name]
        letter, *subscripts = map(Written.named, parts)
        return cls(letter, tuple(subscripts))

    def subscripted(self, *more: Written) -> "Name":
        return self._replace(subscripts=(*self.subscripts, *more))

    @property
    def written(self) -> Written:
        text = "_".join(part.text for part in (self.letter, *self.subscripts))
        latex = self.letter.latex
        if self.subscripts:
            latex += f"_{{{Written.joined(',', self.subscripts).latex}}}"
        if self.level:
            text += f"[{self.level.text}]"
            latex += f"^{{{self.level.latex}}}"
        return Written(text, latex)


class Notation:
    """Hands out SymPy symbols, a different one for each thing, and prints expressions in them."""

    def __init__(self) -> None:
        self._symbols: dict[object, sympy.Symbol] = {}
        self._latex: dict[sympy.Symbol, str] = {}

    def symbol(self, thing: object, written: Written) -> sympy.Symbol:
        """The symbol for `thing`. It gets primes if its name already stands for something else."""
        if thing not in self._symbols:
            while _sortable(written) in self._latex:
                written = written.primed()
            self._symbols[thing] = _sortable(written)
            self._latex[self._symbols[thing]] = written.latex
        return self._symbols[thing]

    def number(self, value: float) -> sympy.Expr:
        """A fraction if that is the shorter way to write `value`, and otherwise its decimals.

        Decimals become symbols, so that SymPy does no arithmetic that would leave round-off.
        """
        if value < 0:
            return -self.number(-value)
        decimals = f"{value:.15g}"
        fraction = Fraction(value).limit_denominator()
        if f"{float(fraction):.15g}" == decimals and len(str(fraction)) <= len(decimals):
            return sympy.Rational(fraction)
        return self.symbol(decimals, Written(decimals, sympy.latex(sympy.Float(decimals))))

    def write_number(self, value: float) -> Written:
        return self.write(self.number(float(value)))

    def write(self, expression: sympy.Expr) -> Written:
        text = sympy.sstr(expression).replace("[n+0]", "[n]")
        return Written(text, sympy.latex(expression, symbol_names=self._latex))


def _sortable(written: Written) -> sympy.Symbol:
    """SymPy orders terms by name, which would put level n after n+1."""
    return sympy.Symbol(written.text.replace("[n]", "[n+0]"))
