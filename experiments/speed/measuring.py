"""What the parts of the benchmark share."""

import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

Row = dict[str, Any]
Tasks = Iterator[tuple[Row, Callable[[], Row]]]
"""What a part gives: the key of each measurement, and a call that makes it."""


@contextlib.contextmanager
def cut_off(seconds: float) -> Iterator[None]:
    """End this process after that much CPU time, even within machine code. Zero sets no limit."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _set_environment(variables: dict[str, str]) -> None:
    os.environ |= variables


def new_process(**environment: str) -> ProcessPoolExecutor:
    """A process that has loaded no library yet."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, _set_environment, (environment,))


def in_new_process(function: Callable[..., Any], *args: object, **environment: str) -> Any:
    with new_process(**environment) as process:
        return process.submit(function, *args).result()
