"""The layout of nodes, entities and elements in the MSH formats 2.x, 4.0 and 4.1.

Gmsh's own reader cannot serve: it forgets the order of the elements, and in format 2.x it gives
an element the groups of all others with the same elementary tag.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dolfinx_whitneygp.meshes.gmsh_elements import element_type
from dolfinx_whitneygp.meshes.msh_sections import Numbers, Sections

# Gmsh's type, the node numbers, and the physical tags: (elements, groups of each).
Elements = tuple[int, np.ndarray, np.ndarray]
# The physical tags of each entity, by dimension and tag.
Entities = dict[tuple[int, int], list[int]]


def read_nodes(file: Sections) -> Iterator[list[np.ndarray]]:
    """Blocks of node numbers, ``(n, 1)``, and coordinates, ``(n, 3)``."""
    for data in file.numbers("Nodes", "ParametricNodes"):
        if data.name == "ParametricNodes":
            for _ in range(data.first_line()):
                yield data.rows(1, ("int", 1), ("real", 3))
                dim, _ = data.take("int", 2)
                data.take("real", dim % 3)  # Its parameters: none within a volume.
        elif file.version < 4:
            yield data.rows(data.first_line(), ("int", 1), ("real", 3))
        else:
            for dim, _, parametric, count in _blocks(file, data):
                coordinates = ("real", 3 + dim * parametric)
                if file.version == 4:
                    numbers, x = data.rows(count, ("int", 1), coordinates)
                else:
                    numbers, x = data.rows(count, ("size", 1)) + data.rows(count, coordinates)
                yield [numbers, x[:, :3]]


def read_entities(file: Sections) -> Entities:
    """The entities of format 4.x, those of partitions included."""
    entities: Entities = {}
    for data in file.numbers("Entities", "PartitionedEntities") if file.version >= 4 else ():
        if partitioned := data.name == "PartitionedEntities":
            data.take("int", 2 * data.take("size", 2)[1])  # Ghost entities.
        for dim, count in enumerate(data.take("size", 4)):
            for _ in range(count):
                tag = data.take("int", 3 if partitioned else 1)[0]  # Then its parent.
                if partitioned:
                    data.counted()  # Its partitions.
                data.take("real", 6 if dim or file.version == 4 else 3)
                entities[dim, tag] = data.counted()
                if dim:
                    data.counted()  # Its boundary.
    return entities


def read_elements(file: Sections, entities: Entities) -> Iterator[Elements]:
    """Blocks of elements. Those of one type come in the file's order."""
    for data in file.numbers("Elements"):
        if file.version < 4:
            yield from _tagged_elements(data)
            continue
        for dim, tag, kind, count in _blocks(file, data):
            columns = ("int" if file.version == 4 else "size", 1 + element_type(kind).nodes)
            nodes = data.rows(count, columns)[0][:, 1:]
            groups = np.array(entities.get((dim, tag), []), dtype=np.int64)
            yield kind, nodes, np.broadcast_to(groups, (count, len(groups)))


def _blocks(file: Sections, data: Numbers) -> Iterator[tuple[int, int, int, int]]:
    """Dimension and tag of the entity, type and length of each block of format 4.x."""
    for _ in range(data.take("size", 2 if file.version == 4 else 4)[0]):
        dim, tag, kind = data.take("int", 3)
        if file.version == 4:
            dim, tag = tag, dim
        yield dim, tag, kind, data.take("size", 1)[0]


def _tagged_elements(data: Numbers) -> Iterator[Elements]:
    """The elements of format 2.x, whose first tag is their group. The others do not matter."""
    count = data.first_line()
    stream = data.rest()
    values = stream.data
    at = 0
    widths = {}
    # For each type, where each element's nodes start, and its number of tags.
    found: dict[int, array[int]] = defaultdict(lambda: array("q"))
    while count > 0 and at + 3 < len(values):
        # Text has "number type tags" before each element's tags. Binary has "type run tags" before
        # a run of elements, and the number before each one's tags.
        if data.types:
            kind = values[at]
            run = values[at + 1]
            tags = values[at + 2]
            lead = 1
        else:
            kind = values[at + 1]
            run = 1
            tags = values[at + 2]
            lead = 0
        if kind not in widths:
            widths[kind] = element_type(kind).nodes
        width = lead + tags + widths[kind]
        at += 3
        data.check(tags >= 0 and run >= 0 and at + run * width <= len(values))
        for _ in range(run):
            found[kind].extend((at + lead + tags, tags))
            at += width
        count -= run
    data.check(count == 0 and at == len(values))
    for kind, places in found.items():
        start, lengths = np.reshape(places, (-1, 2)).T
        groups = np.where(lengths > 0, stream[start - lengths], 0)
        yield kind, stream[start[:, None] + np.arange(widths[kind])], groups[:, None]
