"""The sections of an MSH file, and the numbers in them, text or binary.

A ``ValueError`` from here gives only the cause; the caller adds more.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

_HEADER = re.compile(rb"\$MeshFormat\s+([24](?:\.\d+)?)\s+([01])\s+([48])\s")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n?")
_ONE = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


class Numbers:
    """The numbers of a section, taken in turn. Their types are "int", "size" and "real"."""

    def __init__(self, name: str, body: bytes, types: dict[str, str] | None) -> None:
        """Start on a section: binary with the given NumPy types, or else text."""
        self.name = name
        self.types = types
        self.at = 0
        if types:
            self.data = np.frombuffer(body, np.uint8)
            return
        try:
            self.data = np.fromstring(body, np.int64 if name == "Elements" else np.float64, sep=" ")
        except (ValueError, DeprecationWarning):
            raise ValueError(f"its section ${name} has text where numbers belong") from None

    def rows(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """A table, as one ``(count, width)`` array for each ``(type, width)`` of its columns."""
        sizes = [n * (np.dtype(self.types[t]).itemsize if self.types else 1) for t, n in columns]
        start = self.at
        self.at += count * sum(sizes)
        self.check(min(count, *sizes) >= 0 and self.at <= len(self.data))
        table = self.data[start : self.at].reshape(count, sum(sizes))
        parts = []
        for (kind, _), part in zip(columns, np.split(table, np.cumsum(sizes)[:-1], axis=1)):
            if self.types:
                part = np.ascontiguousarray(part).view(self.types[kind])
            elif kind != "real" and part.dtype.kind == "f":
                self.check(bool(np.all((part == np.round(part)) & (np.abs(part) <= 2**53))))
            parts.append(part.astype(np.float64 if kind == "real" else np.int64, copy=False))
        return parts

    def take(self, kind: str, count: int) -> list[int]:
        """A few numbers."""
        return self.rows(1, (kind, count))[0][0].tolist()

    def counted(self) -> list[int]:
        """Integers that follow their count."""
        return self.take("int", *self.take("size", 1))

    def first_line(self) -> int:
        """The count that starts a section of format 2.x, which is text in any file."""
        if not self.types:
            return self.take("size", 1)[0]
        line = self.data[:64].tobytes().partition(b"\n")[0]
        self.check(line.strip().isdigit())
        self.at = len(line) + 1
        return int(line)

    def rest(self) -> np.ndarray:
        """All integers that are left."""
        return self.rows(1, ("int", (len(self.data) - self.at) // (4 if self.types else 1)))[0][0]

    def finish(self) -> None:
        """Check that nothing is left."""
        left = self.data[self.at :]
        self.check(not (left.tobytes().strip() if self.types else len(left)))

    def check(self, sound: bool) -> None:
        """Refuse a section that is not sound."""
        if not sound:
            raise ValueError(f"its section ${self.name} does not hold what its counts say")


class Sections:
    """The sections of a file, each checked to be whole.

    Attributes:
        version: Of the format.
        types: NumPy's name for each type of number, if the file is binary.
        bodies: Name and content of each section.
    """

    def __init__(self, content: bytes) -> None:
        """Split a file's content."""
        header = _HEADER.search(content)
        if header is None:
            raise ValueError("it is cut short, or in no MSH format 2.x or 4.x")
        self.version = float(header[1])
        self.types = None
        self.bodies: list[tuple[str, memoryview]] = []
        end = header.start()
        while section := _SECTION.search(content, end):
            name = section[1].decode()
            closing = b"$End" + section[1]
            end = content.find(closing, section.end())
            if end < 0:
                raise ValueError(f"it is truncated, for its section ${name} has no end")
            self.bodies.append((name, memoryview(content)[section.end() : end]))
            end += len(closing)
        if header[2] == b"1":
            order = _ONE.get(content[header.end() : header.end() + 4])
            if order is None:
                raise ValueError(
                    "it is binary, but its line ends or its encoding were changed as if it were "
                    "text (in Git, mark it `binary` in .gitattributes)"
                )
            size = header[3].decode()
            self.types = {"int": f"{order}i4", "size": f"{order}u{size}", "real": f"{order}f8"}

    def numbers(self, *names: str) -> Iterator[Numbers]:
        """Each section with one of the names. The caller must take all its numbers."""
        for name, body in self.bodies:
            if name in names:
                yield (numbers := Numbers(name, bytes(body), self.types))
                numbers.finish()
