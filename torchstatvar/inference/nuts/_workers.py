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
from .._engine import isolated

_SEND_EVERY = 0.1  # seconds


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

    Closing the iterator stops every worker.
    """
    if min(cores, len(jobs)) > 1 and not multiprocessing.current_process().daemon:
        yield from _run_in_workers(jobs, cores)
        return
    with _one_thread():
        for number, job in enumerate(jobs):
            try:
                yield from ((number, [item]) for item in job())
            except Exception as error:
                yield number, Failure(f"{type(error).__name__}: {error}", error)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding them takes as long as a thousand gradients


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Threads only contend at these sizes, and their number would change the rounding."""
    previous = torch.get_num_threads()
    with _thread_pools().limit(limits=1):
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(previous)


def _start_method() -> str:
    # A fork starts at once with the kernels loaded, but an accelerator's threads do not survive it.
    return "fork" if sys.platform == "linux" and not torch.accelerator.is_available() else "spawn"


def _run_in_workers(jobs: Sequence[Job], cores: int) -> Iterator[Update]:
    waiting = list(enumerate(jobs))
    running: dict[Any, tuple[int, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < cores:
                number, job = waiting.pop(0)
                reader, process = _launch(job, list(running))
                running[reader] = number, process
            ready: list[Any] = multiprocessing.connection.wait(list(running))
            for reader in ready:
                number, process = running[reader]
                try:
                    message = reader.recv()
                except (EOFError, OSError):
                    process.join()
                    message = Failure(f"its process died with exit code {process.exitcode}")
                if not isinstance(message, list):
                    _stop(reader, running.pop(reader)[1])
                if message is not None:
                    yield number, message
    finally:
        for reader, (_, process) in running.items():
            _stop(reader, process)


def _stop(reader: Connection, process: Any) -> None:
    process.kill()
    process.join()
    reader.close()


def _launch(job: Job, other_readers: list[Connection]) -> tuple[Any, Any]:
    method = _start_method()
    context: Any = multiprocessing.get_context(method)
    reader, writer = context.Pipe(duplex=False)
    if method == "fork":
        args: tuple[Any, ...] = (job, writer, [reader, *other_readers], compiled_enabled())
    else:
        args = (cloudpickle.dumps(job), writer, [], compiled_enabled())
    process = context.Process(target=_work, args=args, daemon=True)
    # Hidden, the user's script is not run again by a spawned worker, and needs no main guard.
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        with warnings.catch_warnings():
            # Idle BLAS and OpenMP threads draw a warning on forking; the worker uses neither pool.
            warnings.filterwarnings("ignore", message=r".*fork\(\)")
            process.start()
    finally:
        sys.modules["__main__"] = main
    writer.close()
    return reader, process


def _work(job: Any, writer: Connection, readers: list[Connection], compiled: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    for reader in readers:
        reader.close()  # so that the pipe breaks, and ends this worker, if the parent dies
    use_compiled(compiled)
    items: list[Any] = []
    sent, failure = time.monotonic(), None
    with contextlib.suppress(BrokenPipeError), _one_thread(), isolated(0, torch.device("cpu")):
        try:
            for item in (cloudpickle.loads(job) if isinstance(job, bytes) else job)():
                items.append(item)
                if time.monotonic() - sent > _SEND_EVERY:
                    writer.send(items)
                    items, sent = [], time.monotonic()
        except Exception as error:
            failure = Failure(f"{type(error).__name__}: {error}", _portable(error))
        writer.send(items)
        writer.send(failure)


def _portable(error: Exception) -> Exception | None:
    error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return None
