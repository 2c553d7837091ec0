"""Timing gpuloc's own kernels on a GPU, with CUDA's events, which don't make the host wait."""

import sys
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

_events: ContextVar[list[tuple[str, Any, Any]] | None] = ContextVar("events", default=None)


def launched(name: str, kernel: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Call `kernel`, between two events if `kernel_seconds` is running."""
    events = _events.get()
    if events is None:
        return kernel(*arguments, **options)
    begin, end = (sys.modules["cupy"].cuda.Event() for _ in range(2))
    begin.record()
    result = kernel(*arguments, **options)
    end.record()
    events.append((name, begin, end))
    return result


def kernel_seconds(work: Callable[[], Any]) -> list[tuple[str, float, int]]:
    """Run `work`. Returns the name, seconds and launches of each kernel, the heaviest first."""
    events: list[tuple[str, Any, Any]] = []
    token = _events.set(events)
    try:
        work()
    finally:
        _events.reset(token)
    seconds, launches = dict[str, float](), Counter(name for name, _, _ in events)
    for name, begin, end in events:
        end.synchronize()
        spent = 1e-3 * sys.modules["cupy"].cuda.get_elapsed_time(begin, end)
        seconds[name] = seconds.get(name, 0.0) + spent
    rows = [(name, spent, launches[name]) for name, spent in seconds.items()]
    return sorted(rows, key=lambda row: -row[1])
