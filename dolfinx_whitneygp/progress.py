"""The progress bar."""

from __future__ import annotations

import threading

from tqdm import tqdm


class Bar(tqdm):
    """A bar without tqdm's lasting thread and its lock, which fixes multiprocessing's method."""

    monitor_interval = 0


Bar.set_lock(threading.RLock())
