"""From a circuit and a path to the files."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from pathlib import Path

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.export import c, fmu, spice
from dolfinx_whitneygp.circuit.export.binaries import read_platforms
from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.names import identifier
from dolfinx_whitneygp.files.container import PathLike, atomic


def export(engine: Engine, path: PathLike, platforms: Iterable[str] | None = None) -> None:
    """See `Circuit.export`."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in (".c", ".cir", ".fmu"):
        raise ValueError(
            f"Cannot export to {path}: the suffix chooses the format. End the name in .c for C, "
            ".cir for SPICE or .fmu for FMI."
        )
    if platforms is not None:
        platforms = read_platforms(platforms)
        if suffix != ".fmu":
            raise ValueError(f"Only an FMU has platforms, and {path} is none. End it in .fmu.")
    paths = [path, path.with_suffix(".h")] if suffix == ".c" else [path]
    for target in paths:
        if target.exists() and not target.is_file():
            raise ValueError(
                f"Cannot write {target}: it is a folder or a device. Give another name."
            )

    description = Description(engine)
    name = identifier(path.stem)
    if suffix == ".c":
        contents = [text.encode() for text in c.write(description, name)]
    elif suffix == ".cir":
        contents = [spice.write(description, name).encode()]
    else:
        contents = [fmu.write(description, name, platforms)]
    with contextlib.ExitStack() as stack:  # neither file is replaced before both are written
        for target, content in zip(paths, contents):
            file = stack.enter_context(atomic(target))
            file.write(content)
            file.flush()
