"""The file container: safetensors with a JSON tree, written atomically and never pickled.

Arrays that are sharded over ranks pass through rank 0 in chunks of bounded size.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import uuid
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Protocol, TypeVar

import numpy as np
from safetensors import SafetensorError, safe_open

from dolfinx_whitneygp.errors import MAX_HEADER_BYTES, DamagedFileError, FileFormatError
from dolfinx_whitneygp.files.schema import (
    BRANCHES,
    BY_CLASS,
    BY_NAME,
    RENAMED,
    RETIRED,
    VERSIONS,
    Retired,
    migrate,
)

_KEY = "dolfinx_whitneygp"
_CHECKSUM = "checksum"  # a dataset's tensor that has the sum of each other one's CRC-32
_CHUNK = 2**21  # numbers in one chunk of a sharded array
_DTYPES = {"float64": "F64", "float32": "F32", "int64": "I64", "bool": "BOOL"}
_MALFORMED = ArithmeticError, AttributeError, LookupError, TypeError, ValueError

T = TypeVar("T")
PathLike = str | os.PathLike[str]
Columns = Sequence[np.ndarray] | np.ndarray
#: Each tensor's type, shape and bytes for an entry, in the order of the file.
_Layout = dict[str, tuple[str, tuple[int, ...], int]]


class Ranks(Protocol):
    """What writing needs of an MPI communicator."""

    @property
    def rank(self) -> int: ...

    def bcast(self, obj: T, /) -> T: ...

    def gather(self, sendobj: T, /) -> list[T] | None: ...

    def allgather(self, sendobj: T, /) -> list[T]: ...


class Alone:
    """The `Ranks` of a process without MPI."""

    rank = 0
    size = 1

    def bcast(self, obj: T, /) -> T:
        return obj

    def gather(self, sendobj: T, /) -> list[T]:
        return [sendobj]

    allgather = gather


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:200]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Check that the folder exists, is writable and has room.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write(
    path: PathLike,
    kind: str,
    tree: Mapping[str, object],
    sharded: Mapping[str, Columns] | None = None,
    comm: Ranks | None = None,
) -> None:
    """Write a file. Collective if ``comm`` is given.

    Args:
        path: Where to write.
        kind: A key of `VERSIONS`.
        tree: Dicts, lists, numbers, small arrays and records of the schema; rank 0's is written.
        sharded: By name, columns of equal length on each rank. They are stored as one array
            of shape ``(rows of all ranks, columns)``, rank after rank.
        comm: The ranks that hold the shards.

    Raises:
        ValueError: If the header would be longer than a `Reader` takes.
    """
    assert set(tree) == set(BRANCHES[kind].split()), tree.keys()
    ranks = Alone() if comm is None else comm
    sharded = {name: columns for name, columns in (sharded or {}).items() if len(columns)}
    rows = {name: ranks.allgather(len(columns[0])) for name, columns in sharded.items()}
    chunks = (
        (name, chunk) for name in sharded for chunk in _gather(sharded[name], rows[name], ranks)
    )
    error = None
    if ranks.rank == 0:
        try:
            small: dict[str, np.ndarray] = {}
            about = {"kind": kind, "version": VERSIONS[kind], "tree": _encode(tree, small)}
            layout: _Layout = {k: ("F64", (sum(rows[k]), len(c)), 8) for k, c in sharded.items()}
            layout |= {k: (_DTYPES[a.dtype.name], a.shape, a.itemsize) for k, a in small.items()}
            if kind == "dataset":
                layout[_CHECKSUM] = "I64", (), 8
            header = _header(about, layout)
            if len(header) > MAX_HEADER_BYTES:
                raise ValueError(
                    f"Cannot write {path}: its header would have {len(header):,} bytes, and the "
                    f"limit is {MAX_HEADER_BYTES:,}. Save fewer runs or shapes in one file."
                )
            with atomic(path) as file:
                file.write(len(header).to_bytes(8, "little") + header)
                checks = dict.fromkeys(layout, 0)
                for name, array in itertools.chain(chunks, small.items()):
                    file.write(content := array.tobytes())
                    checks[name] = zlib.crc32(content, checks[name])
                if _CHECKSUM in layout:
                    file.write(sum(checks.values()).to_bytes(8, "little"))
        except Exception as caught:
            error = caught
    for _ in chunks:  # every rank takes part in every gather, also after a failed write
        pass
    try:
        if error := ranks.bcast(error):
            raise error
    finally:
        error = None  # or it and the caller's frame would form a cycle; see parallel.collecting


def _header(about: Mapping[str, object], layout: _Layout) -> bytes:
    """The JSON that starts a safetensors file, padded to whole words."""
    header: dict[str, object] = {"__metadata__": {_KEY: json.dumps(about)}}
    end = 0
    for name, (dtype, shape, itemsize) in layout.items():
        start = end
        end += itemsize * int(np.prod(shape))
        header[name] = {"dtype": dtype, "shape": list(shape), "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    return text + b" " * (-len(text) % 8)


def _gather(columns: Columns, rows: list[int], comm: Ranks) -> Iterator[np.ndarray]:
    """The chunks of all ranks, in order, on rank 0. On the other ranks they are empty."""
    step = max(1, _CHUNK // len(columns))
    for rank, count in enumerate(rows):
        for start in range(0, count, step):
            chunk = np.zeros(0)
            if rank == comm.rank:
                chunk = np.stack([c[start : start + step] for c in columns], 1, dtype=np.float64)
            parts = comm.gather(chunk) if rank else [chunk]
            yield parts[rank] if parts and comm.rank == 0 else chunk[:0]


def _encode(item: object, arrays: dict[str, np.ndarray]) -> object:
    """A tree as JSON. Its arrays are added to ``arrays``, and it has their names instead."""
    if isinstance(item, np.ndarray):
        name = f"array.{len(arrays)}"
        arrays[name] = item.astype(np.int64) if item.dtype.kind in "iu" else item
        return {"array": name}
    if binding := BY_CLASS.get(type(item)):
        fields = {k: _encode(getattr(item, name), arrays) for k, name in binding.attributes.items()}
        return {"type": binding.name, "fields": fields}
    if isinstance(item, Mapping):
        return {"fields": {key: _encode(value, arrays) for key, value in item.items()}}
    if isinstance(item, list | tuple):
        return [_encode(value, arrays) for value in item]
    if not isinstance(item, str | int | float | np.generic | None):
        raise TypeError(f"A {type(item).__name__} cannot be saved: it is no record of the format.")
    return item.item() if isinstance(item, np.generic) else item


class Reader:
    """An open file. Not collective: each rank reads for itself.

    Args:
        path: The file.
        kinds: The kinds of file to accept.

    Attributes:
        path: The file.
        kind: What the file holds.
        version: Its format version.
    """

    def __init__(self, path: PathLike, kinds: Collection[str] = tuple(VERSIONS)) -> None:
        self.path = path
        if not Path(path).is_file():
            hint = " A pattern needs glob.glob." * ("*" in os.fspath(path))
            raise FileNotFoundError(f"There is no file {path}. Check the path.{hint}")
        with open(path, "rb") as file:
            length = int.from_bytes(file.read(8), "little")
        if length > MAX_HEADER_BYTES:
            raise DamagedFileError(
                f"{path} is not a whitneygp file, or is damaged: its header claims {length:,} "
                f"bytes and the limit is {MAX_HEADER_BYTES:,}. Check the path, or save it again."
            )
        with self.parsing():
            self._file = safe_open(path, framework="np")
            about = json.loads(self._file.metadata()[_KEY])
            self.kind = about["kind"]
            self.version = about["version"]
            self._tree = about["tree"]
            if self.kind not in VERSIONS or self.version > VERSIONS[self.kind]:
                raise FileFormatError(
                    f"{path} has {self.kind} format version {self.version}, which is newer than "
                    "this release reads. Upgrade dolfinx_whitneygp."
                )
            self._tree = migrate(self.kind, self.version, self._tree)
        if self.kind not in kinds:
            raise FileFormatError(f"{path} holds a {self.kind}; give a {' or '.join(kinds)} file.")

    @contextlib.contextmanager
    def parsing(self) -> Iterator[None]:
        """Report a failure to make sense of the contents as damage to the file."""
        try:
            yield
        except FileFormatError:
            raise
        except (SafetensorError, RecursionError, *_MALFORMED) as error:
            raise DamagedFileError(
                f"{self.path} is truncated, damaged or not a whitneygp file ({error!r}). "
                "Copy or save it again."
            ) from error

    def verify(self) -> None:
        """Raise DamagedFileError unless its arrays have their checksum, if it has one."""
        if _CHECKSUM not in self._file.keys():
            return
        with self.parsing(), open(self.path, "rb") as file:
            header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
            first = file.tell()
            checks = dict.fromkeys(set(self._file.keys()) - {_CHECKSUM}, 0)
            for name in checks:
                start, end = header[name]["data_offsets"]
                file.seek(first + start)
                for place in range(start, end, _CHUNK):
                    checks[name] = zlib.crc32(file.read(min(_CHUNK, end - place)), checks[name])
            if sum(checks.values()) != self._file.get_tensor(_CHECKSUM):
                raise ValueError("its arrays do not have their checksum")

    def tree(self, key: str | None = None) -> Any:
        """The stored tree, or one branch of it, as the present version would hold it."""
        with self.parsing():
            root = self._tree if key is None else self._tree["fields"][key]
            return self._decode(root)

    def has(self, key: str) -> bool:
        """Whether a branch of the tree holds anything."""
        with self.parsing():
            return self._tree["fields"][key] is not None

    def shape(self, name: str) -> tuple[int, int]:
        """Rows and columns of a sharded array; zeros if it had no columns."""
        names = self._file.keys()
        rows, columns = self._file.get_slice(name).get_shape() if name in names else (0, 0)
        return rows, columns

    def chunks(
        self, name: str, start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """``(first row, rows)`` of a sharded array, piece by piece."""
        rows, columns = self.shape(name)
        stop = rows if stop is None else stop
        step = max(1, _CHUNK // max(columns, 1))
        for first in range(start, stop, step):
            yield first, self._file.get_slice(name)[first : min(first + step, stop)]

    def _decode(self, item: object) -> Any:
        if isinstance(item, list):
            return [self._decode(value) for value in item]
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return np.array(self._file.get_tensor(item["array"]))
        fields = {key: self._decode(value) for key, value in item["fields"].items()}
        if "type" not in item:
            return fields
        if item["type"] in RETIRED:
            return Retired(record=item["type"], **fields)
        name: str = item["type"]
        _, cls, attributes = BY_NAME[RENAMED.get(name, name)]
        return cls(**{attributes[key]: value for key, value in fields.items()})
