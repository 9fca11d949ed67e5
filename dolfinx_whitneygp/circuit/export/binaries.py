"""An FMU's shared libraries: by this machine's compiler, or by Zig's for any platform."""

from __future__ import annotations

import importlib.util
import platform
import re
import struct
import sys
from collections.abc import Iterable

from dolfinx_whitneygp.circuit.solve.native.library import Unavailable, compiled, find_compiler
from dolfinx_whitneygp.errors import check_choice, warn

#: Each system's name in FMI 2.0 and in a platform tuple, and its libraries' suffix.
_SYSTEMS = {
    "linux": ("linux", "linux", "so"),
    "darwin": ("darwin", "darwin", "dylib"),
    "win32": ("win", "windows", "dll"),
}
#: Zig's target and the libraries' suffix, by FMI's folder. glibc 2.17 is that of CentOS 7.
TARGETS = {
    "linux64": ("x86_64-linux-gnu.2.17", "so"),
    "win64": ("x86_64-windows-gnu", "dll"),
    "darwin64": ("x86_64-macos.11.0", "dylib"),
    "aarch64-linux": ("aarch64-linux-gnu.2.17", "so"),
    "aarch64-darwin": ("aarch64-macos.11.0", "dylib"),
}
_FLAGS = [
    *("-std=c99", "-O2", "-fno-fast-math", "-shared", "-fPIC", "-fvisibility=hidden"),
    "-DFMI2_OVERRIDE_FUNCTION_PREFIX",
]
_PAGE_BITS = 14  # a universal binary's parts start on pages, which have 2^14 bytes on Apple's ARM


def read_platforms(platforms: Iterable[str]) -> list[str]:
    """The distinct names, checked. One name stands for a list of it."""
    names = [platforms] if isinstance(platforms, str) else list(platforms)
    if not names:
        raise ValueError(f"platforms is empty. List some of {list(TARGETS)}, or leave it out.")
    for name in names:
        check_choice("platforms", name, TARGETS)
    return list(dict.fromkeys(names))


def for_platforms(sources: dict[str, str], name: str, platforms: list[str]) -> dict[str, bytes]:
    """The library of each platform, by its place in the archive."""
    if importlib.util.find_spec("ziglang") is None:
        raise ImportError(
            "Building an FMU for other platforms needs Zig's C compiler. Run pip install ziglang, "
            "or install this package with its extra [fmu]."
        )
    built = {folder: _by_zig(sources, name, folder) for folder in platforms}
    # FMPy looks for a Mac's library in darwin64 alone, whatever its processor.
    if arm := built.get("aarch64-darwin"):
        built["darwin64"] = _universal([built["darwin64"], arm]) if "darwin64" in built else arm
    if arm := built.get("aarch64-linux"):
        built.setdefault("linux64", arm)
    return {f"binaries/{folder}/{name}.{TARGETS[folder][1]}": built[folder] for folder in built}


def for_this_machine(sources: dict[str, str], name: str) -> dict[str, bytes]:
    """This platform's library, by its place in the archive; none without a compiler."""
    try:
        if sys.platform not in _SYSTEMS:
            raise Unavailable(f"FMI has no name for the system {sys.platform!r}")
        compiler = find_compiler()
    except Unavailable as reason:
        warn(
            f"The FMU has sources but no binary: {reason}. Install a compiler or set CC, give "
            "platforms, or let the importing tool compile it."
        )
        return {}
    try:
        content = compiled([*compiler, *_FLAGS], sources)
    except Unavailable as reason:
        raise RuntimeError(
            f"{compiler[0]} could not compile the FMU. Set CC to a C99 compiler that takes GCC's "
            f"options.\n{reason}"
        ) from None
    suffix = _SYSTEMS[sys.platform][-1]
    return {f"binaries/{place}/{name}.{suffix}": content for place in _folders()}


def _by_zig(sources: dict[str, str], name: str, folder: str) -> bytes:
    target, suffix = TARGETS[folder]
    # Unstripped, a library would have the paths of this machine.
    command = [sys.executable, "-m", "ziglang", "cc", "-target", target, "-s", *_FLAGS]
    if suffix == "dylib":
        command.append(f"-Wl,-install_name,@rpath/{name}.dylib")
    try:
        return compiled(command, sources, f"{name}.{suffix}")
    except Unavailable as reason:
        raise RuntimeError(
            f"Zig could not compile the FMU for {folder}. If it cannot write its cache, set "
            f"ZIG_GLOBAL_CACHE_DIR to a folder of yours.\n{reason}"
        ) from None


def _universal(libraries: list[bytes]) -> bytes:
    """One Mach-O file of libraries for several processors: a table, and then each on its pages."""
    page = 2**_PAGE_BITS
    table = struct.pack(">II", 0xCAFEBABE, len(libraries))
    body = b""
    for library in libraries:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<II", library, 4)
        table += struct.pack(">5I", *processor, page + len(body), len(library), _PAGE_BITS)
        body += library
    return table.ljust(page, b"\0") + body


def _folders() -> list[str]:
    """Where this platform's binary goes.

    Since FMI 2.0.4 names like ``linux64`` mean x86, and other processors take the platform tuples
    of FMI 3.0. FMPy looks only under the old name on 64-bit ARM, so that has a copy.
    """
    old_name, system, _ = _SYSTEMS[sys.platform]
    machine = platform.machine().lower()
    bits = 64 if sys.maxsize > 2**32 else 32
    if re.fullmatch(r"x86.*|amd64|i\d86", machine):
        return [f"{old_name}{bits}"]
    if not machine.startswith(("arm", "aarch")):
        return [f"{machine}-{system}"]
    if bits == 32:
        return [f"aarch32-{system}"]
    return [f"aarch64-{system}", f"{old_name}64"]
