"""Chains on the cores there are. Draws stream back as they are made, so a fault loses none."""

import contextlib
import functools
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import sys
import time
import traceback
import types
import warnings
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Protocol

import cloudpickle
import torch
from threadpoolctl import ThreadpoolController

from ..._settings import compiled_enabled, use_compiled
from ...parts import isolated

_SEND_EVERY = 0.1  # seconds
_PATIENCE = 2.0  # seconds of work before any is spawned: a worker takes longer to import torch


class Job(Protocol):
    """Work that yields its results one by one."""

    def __call__(self) -> Iterator[Any]: ...


class Failure(NamedTuple):
    """A job that raised ``error``, or whose process died."""

    message: str
    error: BaseException | None = None


Update = tuple[int, list[Any] | Failure]


def available_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(jobs: Sequence[Job], cores: int) -> Generator[Update]:
    """Yield ``(job's number, some of its items)`` or ``(job's number, Failure)`` until all end.

    Forked workers start at once, and do all the work. Where workers must be spawned, this process
    begins alone, and they join in if jobs still wait when they are up. Closing the iterator stops
    every worker.
    """
    others = 0 if multiprocessing.current_process().daemon else min(cores, len(jobs)) - 1
    with contextlib.closing(_Pool(jobs)) as pool:
        if others and pool.forks:
            pool.launch(others + 1)
            others = 0
            while pool.workers:
                yield from pool.collect(timeout=None)
        began = time.monotonic()
        while pool.waiting:
            number = pool.waiting.pop(0)
            with _one_thread():
                for update in _run(jobs[number]):
                    yield number, update
                    if others and time.monotonic() - began > _PATIENCE:
                        pool.launch(min(others, len(pool.waiting)))
                        others = 0
                    yield from pool.collect(timeout=0)
        while pool.taken:
            yield from pool.collect(timeout=None)


def _run(job: Job | bytes) -> Iterator[list[Any] | Failure]:
    """The items of a job, which may be pickled, a moment's worth at a time; and any failure."""
    items, due, failure = list[Any](), 0.0, None
    try:
        for item in (cloudpickle.loads(job) if isinstance(job, bytes) else job)():
            items.append(item)
            if time.monotonic() > due:
                ready, items, due = items, [], time.monotonic() + _SEND_EVERY
                yield ready
    except KeyboardInterrupt:
        yield items
        raise
    except Exception as error:
        failure = Failure(f"{type(error).__name__}: {error}", error)
    yield from filter(None, (items, failure))


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding them takes as long as a thousand gradients


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Threads only contend at these sizes, and their number would change the rounding."""
    with contextlib.ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.enter_context(_thread_pools().limit(limits=1))
        torch.set_num_threads(1)
        yield


def _start_method() -> str:
    # A fork starts at once with the kernels loaded, but an accelerator's threads do not survive it.
    return "fork" if sys.platform == "linux" and not torch.accelerator.is_available() else "spawn"


class _Pool:
    """Workers that take one waiting job after another.

    A worker sends None when it is free, and otherwise a list of its job's items or a ``Failure``.
    None outlives the pool: one that did would go on running a prior that the user has since edited.
    """

    def __init__(self, jobs: Sequence[Job]) -> None:
        self.jobs, self.waiting = jobs, list(range(len(jobs)))
        self.forks = _start_method() == "fork"
        self.workers: dict[Connection, Any] = {}
        self.taken: dict[Connection, int] = {}

    def launch(self, count: int) -> None:
        """Start workers, without waiting for them."""
        context: Any = multiprocessing.get_context(_start_method())
        for _ in range(count):
            ours, theirs = context.Pipe()
            inherited = (self.jobs, [ours, *self.workers]) if self.forks else ([], [])
            args = theirs, *inherited, compiled_enabled()
            _start(process := context.Process(target=_work, args=args, daemon=True))
            self.workers[ours] = process
            theirs.close()

    def collect(self, timeout: float | None) -> Iterator[Update]:
        """Pass on what the workers have sent, and give a job to each that is free."""
        if not self.workers:
            return
        ready: list[Any] = multiprocessing.connection.wait(list(self.workers), timeout)
        for pipe in ready:
            try:
                message = pipe.recv()
            except (EOFError, OSError):
                yield from self._bury(pipe)
                continue
            if message is None:
                self._assign(pipe)
            else:
                yield self.taken[pipe], message

    def _assign(self, pipe: Connection) -> None:
        self.taken.pop(pipe, None)
        if not self.waiting:
            self._stop(pipe)
            return
        number = self.waiting[0]
        try:
            pipe.send(number if self.forks else cloudpickle.dumps(self.jobs[number]))
        except Exception as error:  # the job stays in the queue, for this process
            warnings.warn(
                f"A worker cannot be sent its chain, so fewer run at once: {error}", stacklevel=2
            )
            self._stop(pipe)
        else:
            self.taken[pipe] = self.waiting.pop(0)

    def _bury(self, pipe: Connection) -> Iterator[Update]:
        process = self.workers[pipe]
        process.join()
        self._stop(pipe)
        if (number := self.taken.pop(pipe, None)) is not None:
            self.launch(min(1, len(self.waiting)))
            yield number, Failure(f"its process died with exit code {process.exitcode}")

    def _stop(self, pipe: Connection) -> None:
        process = self.workers.pop(pipe)
        process.kill()
        process.join()
        pipe.close()

    def close(self) -> None:
        """Stop every worker."""
        for pipe in list(self.workers):
            self._stop(pipe)


def _start(process: Any) -> None:
    # Hidden, the user's script is not run again by a spawned worker, and needs no main guard.
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        stack.callback(sys.modules.update, __main__=sys.modules["__main__"])
        sys.modules["__main__"] = types.ModuleType("__main__")
        # Idle BLAS and OpenMP threads draw a warning on forking; the worker uses neither pool.
        warnings.filterwarnings("ignore", message=r".*fork\(\)")
        process.start()


def _work(pipe: Connection, jobs: Sequence[Job], parents: list[Connection], compiled: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    for end in parents:
        end.close()  # so that the pipe breaks, and ends this worker, if the parent dies
    use_compiled(compiled)
    with contextlib.suppress(ConnectionError, EOFError), _one_thread():
        while True:
            pipe.send(None)
            order = pipe.recv()
            with isolated(0, torch.device("cpu")):
                for update in _run(jobs[order] if isinstance(order, int) else order):
                    pipe.send(_portable(update) if isinstance(update, Failure) else update)


def _portable(failure: Failure) -> Failure:
    """With the worker's traceback, and without the error if that cannot be pickled."""
    error: Any = failure.error
    error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    with contextlib.suppress(Exception):
        return pickle.loads(pickle.dumps(failure))
    return Failure(failure.message)
