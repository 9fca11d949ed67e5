"""Undo what editors and checkouts do to text files."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress
from pathlib import Path

# Each has a byte-order mark or, without one, a first character that is ASCII.
_WIDE = {
    "utf-32-le": rb"\xff\xfe\0\0|[^\0]\0\0\0",
    "utf-32-be": rb"\0\0\xfe\xff|\0\0\0[^\0]",
    "utf-16-le": rb"\xff\xfe|[^\0]\0",
    "utf-16-be": rb"\xfe\xff|\0[^\0]",
}
_LEAD = re.compile(rb"(?:\s|%s)*" % codecs.BOM_UTF8)


def read_narrow(path: Path, size: int = -1) -> bytes:
    """A file's bytes, with UTF-16 and UTF-32 as UTF-8, less leading blanks and byte-order marks."""
    with path.open("rb") as file:
        content = file.read(size)
    if wide := next((name for name, start in _WIDE.items() if re.match(start, content)), None):
        content = content.decode(wide, errors="replace").encode()
    return content[lead.end() :] if (lead := _LEAD.match(content)) else content


def decode(path: Path, content: bytes, notes: list[str], declared: str = "utf-8") -> str:
    """Text in UTF-8, or else as declared, or else in Windows-1252, with a note of that guess.

    UTF-8 comes first: other encodings rarely pass for it, and editors leave declarations stale.
    """
    for encoding in ("utf-8", declared):
        # Text that got here one byte a letter is not UTF-16, whatever it declares.
        with suppress(UnicodeError, LookupError):
            if "<".encode(encoding) == b"<":
                return content.decode(encoding)
    text = content.decode("cp1252", errors="replace")
    words = re.findall(r"[^\s\"<>]+", text, flags=re.ASCII)
    notes.append(
        f"{path} is not in UTF-8 and is read as Windows-1252, which gives "
        f"{next(word for word in words if not word.isascii())!r}. If names come out wrong, save "
        "the file as UTF-8, or use the groups' markers."
    )
    return text


def check_fetched(path: Path) -> None:
    """Refuse the stand-in that a checkout leaves for a large file."""
    if read_narrow(path, 64).startswith(b"version https://git-lfs"):
        raise FileNotFoundError(f"{path} is only a Git LFS pointer. Fetch it with `git lfs pull`.")
