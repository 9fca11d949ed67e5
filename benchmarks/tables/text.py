"""Numbers and tables as Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def small(value: float) -> str:
    """Such as 3.1e-7."""
    return f"{value:.1e}".replace("e-0", "e-").replace("e+00", "") if value else "0"


def ratio(times: dict[str, list[float]], job: str, own: str = "query") -> str:
    """How many times as long a job of `benchmarks.speed` takes as our query."""
    if job not in times:
        return "-"
    value = np.median(np.divide(times[job], times[own]))
    return f"{value:,.0f}" if value >= 20 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"
