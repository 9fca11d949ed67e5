"""The C of `source` as a shared library: built at first use, and kept on disk.

There is no lock. Each process that finds no library builds its own, and renames it into place. A
file's name has a hash of what it was built from and one of its bytes, so a damaged file, or one
for another compiler or processor, is never loaded. Nothing of a model is in the source.
"""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import itertools
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dolfinx_whitneygp.circuit.solve.native.source import library_source
from dolfinx_whitneygp.errors import check_choice, warn
from dolfinx_whitneygp.files.container import atomic

if TYPE_CHECKING:
    from _cffi_backend import FFI

_SIGNATURE = "int (*)(int *, double *, double *, int, int, double *, double *, int, int)"
#: Failures are found by their NaN, so these undo any fast math that CC asks for.
_FLAGS = ["-O2", "-fno-fast-math", "-fno-math-errno", "-shared", "-fPIC"]
#: The lines of /proc/cpuinfo that tell one kind of processor from another, on x86, Arm and POWER.
_PROCESSOR = {"model name", "flags", "CPU implementer", "CPU part", "Features", "cpu"}
_FOLDER = "dolfinx_whitneygp"


class Library(NamedTuple):
    """The library's function ``performRows``, and what makes its arguments."""

    ffi: FFI
    perform_rows: Callable[..., int]


class Unavailable(Exception):
    """Why there is no library."""


_loading = threading.Lock()
_loaded: list[Library | None] = []


def library() -> Library | None:
    """The library, or None if NumPy must do. One warning says why, unless that was asked for."""
    backend = os.environ.get("WHITNEYGP_BACKEND") or "c"
    check_choice("WHITNEYGP_BACKEND", backend, ("c", "numpy"))
    if backend == "numpy":
        return None
    with _loading:
        if not _loaded:
            try:
                _loaded.append(_load())
            except Unavailable as reason:
                _loaded.append(None)
                warn(
                    f"Circuits run on NumPy, which is 5 to 30 times slower: {reason}. Set "
                    "WHITNEYGP_BACKEND=numpy to accept that without this warning."
                )
    return _loaded[0]


def find_compiler() -> list[str]:
    """The command of ``CC``, or of the system's C compiler, with its whole path.

    Raises:
        Unavailable: If it is not there.
    """
    try:
        words = shlex.split(os.environ.get("CC", ""))
    except ValueError as error:
        raise Unavailable(f"CC is not a command ({error})") from None
    name, *options = words or [next(filter(shutil.which, ["cc", "gcc", "clang"]), "cc")]
    if (path := shutil.which(name)) is None:
        raise Unavailable(f"the C compiler {name!r} was not found")
    return [os.path.abspath(path), *options]


def compiled(command: list[str], sources: dict[str, str], file: str = "library") -> bytes:
    """Compile the first of ``sources``, which maps file names to texts, to a shared library.

    The others lie beside it, to be included. ``file`` is the library's name while it is built.

    Raises:
        Unavailable: With the compiler's words, if it makes none.
    """
    try:
        with tempfile.TemporaryDirectory() as folder:
            for name, text in sources.items():
                Path(folder, name).write_text(text, "ascii")
            target = Path(folder, file)
            files = [os.path.join(folder, next(iter(sources))), "-o", str(target), "-lm"]
            done = subprocess.run([*command, *files], capture_output=True, stdin=subprocess.DEVNULL)
            if not done.returncode and target.exists():
                return target.read_bytes()
        words = done.stderr.decode(errors="replace")[-1000:].strip()
    except OSError as error:
        words = str(error)
    raise Unavailable(f"{command[0]} failed ({words or 'with no message'})")


def _load() -> Library:
    try:
        # The class that cffi's generated modules use. Its own FFI imports a parser of C, which
        # would double a first query's time.
        import cffi  # noqa: F401, I001
        from _cffi_backend import FFI
    except ImportError:
        raise Unavailable("cffi is not installed. Run pip install cffi") from None
    try:
        compiler = find_compiler()
    except Unavailable as reason:
        raise Unavailable(f"{reason}. Install one, or set CC") from None
    ffi = FFI()
    processor = _processor()
    sources = library_source(vector_functions=True), library_source(vector_functions=False)
    file = os.stat(compiler[0])
    built_by = compiler, os.path.realpath(compiler[0]), file.st_size, file.st_mtime_ns, _FLAGS
    key = _digest(repr((sources, built_by, processor, platform.machine(), _c_library())).encode())

    def opened(path: Path) -> Library | None:
        with contextlib.suppress(OSError, AttributeError):
            if path.name == f"{key}-{_digest(path.read_bytes())}.so":
                address = ctypes.cast(ctypes.CDLL(str(path)).performRows, ctypes.c_void_p)
                return Library(ffi, ffi.cast(_SIGNATURE, address.value))
        return None

    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            if found := next(filter(None, map(opened, folder.glob(f"{key}-*.so"))), None):
                return found
    content = _build(compiler, sources, bool(processor))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as last_resort:
        for folder in itertools.chain(_cache_folders(), [Path(last_resort)]):
            path = folder / f"{key}-{_digest(content)}.so"
            with contextlib.suppress(OSError), atomic(path) as stream:
                stream.write(content)
            if found := opened(path):
                return found
    raise Unavailable("no folder takes a library that loads. Set XDG_CACHE_HOME to one that does")


def _build(compiler: list[str], sources: tuple[str, str], for_this_processor: bool) -> bytes:
    """The library, with this processor's instructions if it is known and the compiler has them."""
    tuned, plain = sources
    if for_this_processor:
        with contextlib.suppress(Unavailable):
            flags = [*_FLAGS, "-march=native", "-Wl,--no-undefined"]
            return compiled([*compiler, *flags], {"circuit.c": tuned})
    try:
        return compiled([*compiler, *_FLAGS], {"circuit.c": plain})
    except Unavailable as reason:
        raise Unavailable(f"{reason}. Set CC to a C99 compiler that takes GCC's options") from None


def _cache_folders() -> Iterator[Path]:
    """The user's cache, and then one among the temporary files that nobody else can write to."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(cache):
        with contextlib.suppress(OSError):
            Path(cache, _FOLDER).mkdir(parents=True, exist_ok=True)
            yield Path(cache, _FOLDER)
    with contextlib.suppress(OSError, AttributeError):  # Windows has no getuid
        own = Path(tempfile.gettempdir(), f"{_FOLDER}-{os.getuid()}")
        own.mkdir(0o700, exist_ok=True)
        status = own.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield own


def _processor() -> list[str]:
    """What the system says of its first processor; nothing if it does not."""
    lines = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as file:
        lines = list(iter(lambda: file.readline().strip(), ""))
    return [line for line in lines if line.partition(":")[0].strip() in _PROCESSOR]


def _c_library() -> str | None:
    try:
        return os.confstr("CS_GNU_LIBC_VERSION")
    except (AttributeError, OSError, ValueError):
        return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
