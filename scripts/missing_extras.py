"""Print the requirements in setup.cfg's extras that this Python does not meet, one a line."""

from configparser import ConfigParser
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from packaging.requirements import Requirement


def is_met(requirement: Requirement) -> bool:
    try:
        return requirement.specifier.contains(version(requirement.name), prereleases=True)
    except PackageNotFoundError:
        return False


if __name__ == "__main__":
    config = ConfigParser()
    config.read(Path(__file__).parent.parent / "setup.cfg", encoding="utf-8")
    lines = "\n".join(config["options.extras_require"].values()).splitlines()
    for line in sorted({line.replace(" ", "") for line in lines if line}):
        if not is_met(Requirement(line)):
            print(line)
