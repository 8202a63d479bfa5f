"""Ending the command on SIGTERM or Ctrl-C: cleanly if it can, and within seconds in any case."""

from __future__ import annotations

import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

#: How long a run has to remove what it staged, and to stop Spark.
GRACE_SECONDS = 5
# A process of its own, since LAPACK can hold Python's lock for minutes. It reads a byte for each
# signal, which Python's C handler writes, and the ids of any further processes to end.
_WATCHDOG = """
import os, re, select, sys, time
parent, grace = map(int, sys.argv[1:])
heard = more = os.read(0, 99)
deadline = time.monotonic() + grace
while more and select.select([0], [], [], max(0, deadline - time.monotonic()))[0]:
    heard += (more := os.read(0, 99))
if more:
    for pid in {*map(int, re.findall(b"[0-9]+", heard))} - {parent}:
        try:
            os.kill(pid, 9)
        except OSError:
            pass
    try:
        os.write(2, b"Error: Interrupted, and killed after %d seconds.\\n" % grace)
    finally:
        os.kill(parent, 9)
"""


@contextmanager
def interruptible() -> Iterator[None]:
    """Make either signal a KeyboardInterrupt, and kill a run that outlasts it, with its JVM."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            pipe = None
            with suppress(OSError):  # then a run still ends, but only when it can
                pipe = stack.enter_context(_watchdog()) if os.name == "posix" else None
            handler = partial(_interrupt, stack, pipe)
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def _watchdog() -> Iterator[int]:
    """Yield the pipe to a process that waits for a signal, and ends when the pipe is closed."""
    line = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(os.getpid()), str(GRACE_SECONDS)]
    with subprocess.Popen(line, stdin=subprocess.PIPE, start_new_session=True) as process:
        assert process.stdin is not None
        os.set_blocking(pipe := process.stdin.fileno(), False)
        previous = signal.set_wakeup_fd(pipe)
        try:
            yield pipe
        finally:
            signal.set_wakeup_fd(previous)


def _interrupt(stack: ExitStack, pipe: int | None, *_: object) -> None:
    logging.root.addHandler(logging.NullHandler())  # or py4j prints the trace
    context = getattr(sys.modules.get("pyspark"), "SparkContext", None)
    if jvm := getattr(getattr(context, "_gateway", None), "proc", None):
        stack.callback(jvm.wait)
        stack.callback(jvm.stdin.close)  # at which it shuts down
        if pipe is not None:
            with suppress(OSError):
                os.write(pipe, b"%d " % jvm.pid)
    raise KeyboardInterrupt
