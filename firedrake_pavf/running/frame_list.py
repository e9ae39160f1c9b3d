"""The list of frames in a .pvd file."""

import os
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

_HEADER = (
    b'<?xml version="1.0" ?>\n'
    b'<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n'
    b"<Collection>\n"
)
_FOOTER = b"</Collection>\n</VTKFile>\n"


class FrameList:
    """The frames of a .pvd file, on one rank. It reads the file only after others write to it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stamp: tuple[int, ...] | None = None
        self._times: list[float] = []
        # For each count of frames from zero on: where they end, and the next free number.
        self._ends = [len(_HEADER)]
        self._numbers = [0]

    def times(self) -> list[float]:
        """The time of each frame."""
        if not (self._path.exists() and self._stamp == self._present_stamp()):
            self._rewrite()
        return self._times

    def next_number(self) -> int:
        """A number for the name of a frame, which is beyond those of all that are listed."""
        self.times()
        return self._numbers[-1]

    def keep(self, count: int) -> None:
        """Leave only so many frames in the list."""
        if count < len(self.times()):
            del self._times[count:], self._ends[count + 1 :], self._numbers[count + 1 :]
            self._write_from(self._ends[-1], b"")

    def append(self, frame: Path, time: float) -> None:
        self.times()
        # The path is relative, so that the output can be moved.
        name = os.fsencode(frame.relative_to(self._path.parent)).decode(errors="surrogateescape")
        entry = f'<DataSet timestep="{time}" file="{as_xml(name)}" />\n'.encode()
        self._write_from(self._ends[-1], entry)
        self._note(time, frame, entry)

    def _note(self, time: float, frame: Path, entry: bytes) -> None:
        suffix = frame.stem.rpartition("_")[2]
        self._times.append(time)
        self._ends.append(self._ends[-1] + len(entry))
        self._numbers.append(max(self._numbers[-1], int(suffix) + 1 if suffix.isdecimal() else 0))

    def _write_from(self, place: int, entry: bytes) -> None:
        self._stamp = None
        with open(self._path, "r+b") as file:
            # Cut first, since a file without its end can be read, and one with a stray tail not.
            file.truncate(place)
            file.seek(place)
            file.write(entry + _FOOTER)
        self._stamp = self._present_stamp()

    def _present_stamp(self) -> tuple[int, ...]:
        status = self._path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _rewrite(self) -> None:
        """Read the file, and write it in the layout that `_ends` describes."""
        frames = self._listed()
        entries = [
            ElementTree.tostring(ElementTree.Element("DataSet", x.attrib)) + b"\n" for x in frames
        ]
        del self._times[:], self._ends[1:], self._numbers[1:]
        for frame, entry in zip(frames, entries, strict=True):
            self._note(float(frame.get("timestep", 0)), Path(frame.get("file", "")), entry)
        scratch = self._path.with_name(self._path.name + ".partial")
        scratch.write_bytes(b"".join([_HEADER, *entries, _FOOTER]))
        scratch.replace(self._path.resolve())
        self._stamp = self._present_stamp()

    def _listed(self) -> list[ElementTree.Element]:
        """The frames in the file. Its end may be missing, as after a crash."""
        parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser()
        try:
            parser.feed(self._path.read_bytes() if self._path.exists() else b"")
            ended = (event[-1] for event in parser.read_events())
            return [x for x in ended if isinstance(x, ElementTree.Element) and x.tag == "DataSet"]
        except ElementTree.ParseError as error:
            raise ValueError(
                f"The output cannot go on in {self._path}, which is not valid XML: {error}. Mend "
                "or delete that file, or choose another name."
            ) from error


def as_xml(name: str) -> str:
    """The value of an attribute, in ASCII."""
    # Under a C locale, Python hands over the bytes of a name from outside one by one.
    text = name.encode(errors="surrogateescape").decode(errors="replace")
    return (
        escape(text, {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"})
        .encode("ascii", "xmlcharrefreplace")
        .decode()
    )
