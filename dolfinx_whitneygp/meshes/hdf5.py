"""Arrays from HDF5 files that others may have open."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from dolfinx_whitneygp.meshes.text import check_fetched


def read_array(path: Path, key: str) -> np.ndarray:
    """A data set. A ``ValueError`` gives only the cause; the caller adds more.

    Other readers do no harm, nor does a writer that shares this process's HDF5 library and thus its
    buffers. What any other writer has put on disk may be half of a mesh, so its lock is respected.
    """
    try:
        with _open(path) as file:
            return np.asarray(file[key])
    except PermissionError:
        raise
    except (OSError, KeyError) as error:
        if isinstance(error, BlockingIOError) or "already open" in str(error):
            raise BlockingIOError(
                f"{path} is open for writing elsewhere, so its data may be incomplete. Close it "
                "there, or wait for that program to end. If it has crashed, run `h5clear -s` on "
                "the file."
            ) from error
        check_fetched(path)
        raise ValueError(
            f"its data file {path} is truncated, belongs to another mesh, or must first be "
            f"closed by the program that writes it ({error})"
        ) from error


def _open(path: Path) -> h5py.File:
    """Open with the locking of this process's other handles, or none where there are no locks."""
    for locking in ("best-effort", True):
        try:
            return h5py.File(path, "r", locking=locking)
        except BlockingIOError:
            raise
        except OSError:
            continue
    return h5py.File(path, "r", locking=False)
