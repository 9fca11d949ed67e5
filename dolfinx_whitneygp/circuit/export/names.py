"""Users' names, made safe for files that are programs."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable

_LONGEST = 40  # characters of an identifier, so that lines with several stay short


def identifier(name: str) -> str:
    """The nearest word of ASCII letters, digits and underscores that starts with a letter."""
    letters = []
    for letter in unicodedata.normalize("NFKD", name):
        greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(letter, ""))
        if not unicodedata.combining(letter):
            letters.append(greek[1].lower().replace("lamda", "lambda") if greek else letter)
    word = "_".join(re.findall("[A-Za-z0-9]+", "".join(letters)))[:_LONGEST].rstrip("_")
    return word if word[:1].isalpha() else f"x{word}"


def distinct(
    words: Iterable[str], reserved: Callable[[str], object] = lambda _: False
) -> list[str]:
    """The words, with a number after each that is reserved, or repeats another but for case."""
    words = list(words)
    wanted = {word.lower() for word in words}
    taken = set[str]()
    result = []
    for word in words:
        new = word
        count = 1
        while new.lower() in (taken | wanted if count > 1 else taken) or reserved(new.lower()):
            count += 1
            new = f"{word}_{count}"
        taken.add(new.lower())
        result.append(new)
    return result


def quoted(name: str) -> str:
    """A JSON string with no character that means anything in a comment of C, SPICE or XML."""

    def escape(match: re.Match[str]) -> str:
        units = match[0].encode("utf-16-be", "surrogatepass").hex()
        return "".join(f"\\u{units[i : i + 4]}" for i in range(0, len(units), 4))

    return '"' + re.sub(r"[^A-Za-z0-9 _.,:=+()\[\]-]", escape, name) + '"'
