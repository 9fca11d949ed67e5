"""The XML of an XDMF file: its links, and the arrays that it holds or points to."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_whitneygp.meshes.hdf5 import read_array
from dolfinx_whitneygp.meshes.text import decode, read_narrow

_INCLUDE = "{*}include"
_MAX_LINKS = 16
_ENCODING = re.compile(rb"<\?xml[^>]*encoding\s*=\s*[\"']([-\w.]+)")


class Document:
    """A parsed XDMF file. A ``ValueError`` from here gives only the cause; the caller adds more."""

    def __init__(self, path: Path, notes: list[str]) -> None:
        """Parse the XML, and add to ``notes`` what the user should be warned of."""
        self.path = path
        self.notes = notes
        content = read_narrow(path).rstrip(b"\x1a")  # DOS ends a file with Ctrl-Z.
        declared = found[1].decode() if (found := _ENCODING.match(content)) else "utf-8"
        self.root = ElementTree.fromstring(decode(path, content, notes, declared))
        if self.root.tag != "Xdmf":
            raise ValueError(f"its root is <{self.root.tag}>, not <Xdmf>")

    def part(self, parent: Element, tag: str) -> tuple[Document, Element] | None:
        """A child, whether written in place, included or referenced, and its document."""
        document = self
        child = parent.find(tag)
        for include in parent.findall(_INCLUDE):
            if child is not None:
                break
            href = include.get("href")
            document = Document(self.path.parent / href, self.notes) if href else self
            pointer = include.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            child = next((e for e in document.select(pointer) if e.tag == tag), None)
        if child is None:
            return None
        for _ in range(_MAX_LINKS):
            reference = child.get("Reference")
            if reference is None:
                return document, child
            pointer = (child.text or "").strip() if reference == "XML" else reference
            if not (targets := document.select(pointer)):
                raise ValueError(f"its reference {pointer} leads nowhere")
            child = targets[0]
        raise ValueError("its references form a loop")

    def select(self, pointer: str) -> list[Element]:
        """The elements at an absolute XPath."""
        top = Element("top")
        top.append(self.root)
        # ElementTree lacks the axis in *[self::Topology or self::Geometry]; callers filter by tag.
        return top.findall("." + re.sub(r"\[self::[^]]*\]", "", pointer))

    def array(self, parent: Element) -> np.ndarray:
        """The numbers of an element's data item, in their stated shape."""
        found = self.part(parent, "DataItem")
        if found is None:
            raise ValueError(f"a <{parent.tag}> has no <DataItem>")
        document, item = found
        text = (item.text or "").strip()
        form = item.get("Format", "XML")
        if item.get("ItemType", "Uniform") != "Uniform" or form not in ("XML", "HDF"):
            raise ValueError("it has data that are not plain HDF5 or XML arrays")
        data = document.hdf5(text) if form == "HDF" else np.array(text.split(), dtype=np.float64)
        return data.reshape([int(n) for n in item.get("Dimensions", "").split()] or data.shape)

    def hdf5(self, address: str) -> np.ndarray:
        """The data set at ``file:/name``, with the file taken relative to this one."""
        name, _, key = address.rpartition(":/" if ":/" in address else ":")
        folder = self.path.parent
        # Some writers store the path as it was on their own machine.
        file = folder / name if (folder / name).is_file() else folder / Path(name).name
        if not file.is_file():
            raise FileNotFoundError(
                f"{self.path} keeps its data in {folder / name}, which is missing. "
                "Copy the two files together, and keep the name of the HDF5 file."
            )
        return read_array(file, key)
