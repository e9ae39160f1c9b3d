"""Names and formulas, as plain text and as LaTeX.

A name is its plain text, such as u_x[n+1]: a letter, its subscripts and its time level. Any of
those may have primes. A word that is no identifier stands in single quotes.
"""

import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import sympy
from sympy.printing.latex import latex_escape, tex_greek_dictionary
from sympy.printing.pretty.pretty_symbology import greek_unicode

_WORDS_AND_PRIMES = re.compile(r"('[^']*'|\[.*?\]|[^_\[']+)('*)")
_LATEX = {
    **{
        word: tex_greek_dictionary.get(name, f"\\{name}")
        for name, letter in greek_unicode.items()
        for word in (name, letter)
    },
    **{"dt": r"\Delta t", "plus": "+", "minus": "-", "Hp": "H_p"},
}


class Written(NamedTuple):
    """A piece of mathematics in both notations."""

    text: str
    latex: str


def joined(separator: str, parts: Iterable[Written]) -> Written:
    """The parts in a row, with a separator that reads the same in both notations."""
    return Written(*map(separator.join, zip(*parts, strict=True)))


def as_name(text: str) -> str:
    """A name for any text of the user's."""
    if text.isidentifier() and all(text.split("_")):
        return text
    return "'" + text.replace("'", "’") + "'"


def words(name: str) -> list[str]:
    """The letter of a name, and then its subscripts and its level."""
    return list(map("".join, _WORDS_AND_PRIMES.findall(name)))


def named(name: str) -> Written:
    """A name in both notations."""
    letter, *others = words(name)
    subscripts = ",".join(_latex(word) for word in others if word[0] != "[")
    levels = "".join(f"^{{{word[1:].replace(']', '')}}}" for word in others if word[0] == "[")
    return Written(name, _latex(letter) + (subscripts and f"_{{{subscripts}}}") + levels)


def _latex(word: str) -> str:
    """Greek becomes Greek, and other words stay words."""
    ((word, primes),) = _WORDS_AND_PRIMES.findall(word)
    if primes:
        return f"{{{_latex(word)}{primes}}}"
    if re.fullmatch("[A-Za-z]|[xyz]+|[0-9]+", word):
        return word
    if re.fullmatch("[0-9][0-9.e+-]*", word):
        return sympy.latex(sympy.Float(word))
    if re.fullmatch(".+dot", word):
        return rf"\dot{{{_latex(word.removesuffix('dot'))}}}"
    text = latex_escape(word.strip("'"))
    return _LATEX.get(word, rf"\text{{{text}}}")


def number(value: float) -> sympy.Expr:
    """A fraction if that is the shorter way to write `value`, and otherwise its decimals.

    Decimals become symbols, so that SymPy does no arithmetic that would leave round-off.
    """
    if value < 0:
        return -number(-value)
    decimals = f"{value:.15g}"
    fraction = Fraction(value).limit_denominator()
    if f"{float(fraction):.15g}" == decimals and len(str(fraction)) <= len(decimals):
        return sympy.Rational(fraction)
    return sympy.Symbol(decimals)


def symbol(name: str) -> sympy.Symbol:
    """The symbol for a name. SymPy orders terms by name, which would put level n after n+1."""
    return sympy.Symbol(name.replace("[n]", "[n+0]"))


def written(expression: sympy.Expr) -> Written:
    """An expression in `symbol`s and `number`s."""
    latex = {x: named(x.name.replace("+0]", "]")).latex for x in expression.atoms(sympy.Symbol)}
    text = sympy.sstr(expression).replace("[n+0]", "[n]")
    return Written(text, sympy.latex(expression, symbol_names=latex))
