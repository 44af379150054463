"""Run one function on many tasks, on all cores or on the user's executor.

The standard library's pools of processes either fork, which can deadlock JAX, or import the user's
script again, which then needs a `__main__` guard. So these workers are fresh interpreters that
import only what the pickles sent to them name.
"""

import contextlib
import itertools
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_WORTH_A_WORKER = 4.0  # In seconds of work, which must outlast its start.
_IN_FLIGHT = 512  # Tasks on an executor of unknown size.
_ONE_THREAD = dict.fromkeys(("JAXFUSE_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_SERVE = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
results = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = pickle.load(sys.stdin.buffer)
while sys.stdin.buffer.peek(1):
    function, task = pickle.load(sys.stdin.buffer)
    pickle.dump(function(task), results)
    results.flush()
"""


class Workers(ThreadPoolExecutor):
    """Threads that each feed a process of their own.

    This process does none of the work: its BLAS has threads, which crawl when the cores are busy.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._own = threading.local()
        self._processes: list[subprocess.Popen[bytes]] = []

    def call(self, function: Callable[[Task], Result], task: Task) -> Result:
        if not hasattr(self._own, "process"):
            self._own.process = self._start()
        process = self._own.process
        assert process.stdin is not None and process.stdout is not None
        try:
            process.stdin.write(pickle.dumps((function, task)))
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            del self._own.process
            raise RuntimeError("its worker process died, perhaps for want of memory.") from None

    def _start(self) -> subprocess.Popen[bytes]:
        settings = os.environ | _ONE_THREAD | {"JAX_PLATFORMS": "cpu"}
        command, pipe = [sys.executable, "-P", "-c", _SERVE], subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=settings)
        self._processes.append(process)
        assert process.stdin is not None
        pickle.dump(sys.path, process.stdin)
        return process

    def close(self) -> None:
        self.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self.shutdown()
        for process in self._processes:
            with contextlib.suppress(OSError), process:
                process.kill()


def cores() -> int:
    """Those that this process may use, which `JAXFUSE_THREADS` can limit."""
    mine = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("JAXFUSE_THREADS", "")
    return int(limit) if limit.isdigit() and int(limit) else mine or 1


def spread(
    function: Callable[[Task], Result], tasks: Iterable[Task], count: int, executor: Executor | None
) -> Generator[tuple[int, Result | BaseException], None, None]:
    """Each task's number and result, or what became of its worker, as soon as it is done."""
    numbered = enumerate(tasks)
    if executor is not None:
        yield from _finished(lambda task: executor.submit(function, task), numbered, _IN_FLIGHT)
        return
    began, wanted = time.monotonic(), 1
    for number, task in numbered:  # The first few show whether the rest are worth any workers.
        yield number, function(task)
        left = (time.monotonic() - began) / (number + 1) * (count - number - 1)
        if (wanted := min(cores(), count - number - 1, int(left / _WORTH_A_WORKER))) > 1:
            break
    with contextlib.closing(Workers(max(wanted, 1))) as workers:
        yield from _finished(
            lambda task: workers.submit(workers.call, function, task), numbered, 4 * wanted
        )


def _finished(
    submit: Callable[[Task], Future[Result]], numbered: Iterator[tuple[int, Task]], most: int
) -> Iterator[tuple[int, Result | BaseException]]:
    """Only `most` tasks exist at once, so that memory does not grow with their number."""
    pending: dict[Future[Result], int] = {}
    try:
        while True:
            for number, task in itertools.islice(numbered, most - len(pending)):
                pending[submit(task)] = number
            if not pending:
                return
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                if isinstance(error := future.exception(), BrokenExecutor):
                    raise error
                yield pending.pop(future), error or future.result()
    finally:
        for future in pending:
            future.cancel()
