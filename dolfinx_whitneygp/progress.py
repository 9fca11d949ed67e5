"""The progress bar."""

from __future__ import annotations

import threading

from tqdm import tqdm


class Bar(tqdm):
    """A bar that leaves the user's process as it was.

    tqdm's own starts a thread that lasts, and its lock fixes multiprocessing's start method.
    """

    monitor_interval = 0


Bar.set_lock(threading.RLock())
