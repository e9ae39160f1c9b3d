"""Writing results for the manual."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

OUTPUT = Path("output")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def publish(name: str, text: str) -> None:
    """Print `text`, and keep it in the output folder."""
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / name).write_text(text, encoding="utf-8")
    print(text, flush=True)
