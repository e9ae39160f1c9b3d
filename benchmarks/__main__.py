"""The comparisons, each in a process of its own: python -m benchmarks [CASE ...]."""

import subprocess
import sys

from benchmarks.report import OUTPUT, publish

MODULES = {
    **dict.fromkeys("ABCDEFGHIJKL", "compare"),
    **dict.fromkeys("MN", "stiff"),
    **dict.fromkeys("OPQRS", "driven"),
    "leapfrog": "leapfrog",
    "first_steps": "first_steps",
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(MODULES)
    if unknown := [name for name in chosen if name not in MODULES]:
        sys.exit(f"There is no case {unknown[0]}. Choose from {', '.join(MODULES)}.")
    for name in chosen:
        arguments = [name] * (name != MODULES[name])
        subprocess.run(
            [sys.executable, "-m", f"benchmarks.{MODULES[name]}", *arguments], check=True
        )
    summaries = (OUTPUT / f"summary_{name}.md" for name in chosen if name != MODULES[name])
    publish("benchmarks.md", "\n".join(path.read_text("utf-8") for path in summaries))
