"""HiGHS's scheduler of threads, which our runs leave as they found it.

The first run on a thread starts a scheduler of the size of its option `threads`, and a later run
that names another size fails. So our runs borrow the user's scheduler if there is one. Otherwise
they start one without extra threads, which takes microseconds, and stop it afterwards.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import highspy

ANY_SIZE = 0  # as the option `threads`, it accepts whichever scheduler is running
SEVERAL = -1  # the size of a scheduler, where HiGHS tells only that it is not 1

_stop = getattr(highspy.Highs, "resetThreadScheduler", highspy.Highs.resetGlobalScheduler)
_this_thread = threading.local()


@contextmanager
def scheduler(wanted: int = ANY_SIZE) -> Iterator[int]:
    """Yield the option `threads` for the runs inside, which is `wanted` if that names a size.

    Only a `wanted` size displaces the user's scheduler, which their next run starts again.
    """
    running = _running_size()
    if running and wanted in (ANY_SIZE, running):
        yield wanted
        return
    if running:
        _stop(True)
    try:
        yield wanted or 1
    finally:
        _stop(True)


def _running_size() -> int:
    """The size of this thread's scheduler; 0 if it has none."""
    if hasattr(highspy.Highs, "getThreadSchedulerNumThreads"):
        return highspy.Highs.getThreadSchedulerNumThreads()
    # Older versions tell only by refusing a run. A scheduler of one thread passes for none.
    if not hasattr(_this_thread, "probe"):
        _this_thread.probe = highspy.Highs()
        _this_thread.probe.setOptionValue("output_flag", False)
        _this_thread.probe.setOptionValue("threads", 1)
    if _this_thread.probe.run() == highspy.HighsStatus.kError:
        return SEVERAL
    _stop(True)
    return 0
