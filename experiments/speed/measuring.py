"""What the parts of the benchmark share."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

Row = dict[str, Any]
Tasks = Iterator[tuple[Row, Callable[[], Row]]]
"""What a part gives: the key of each measurement, and a call that makes it."""


def _set_environment(variables: dict[str, str]) -> None:
    os.environ |= variables


def new_process(**environment: str) -> ProcessPoolExecutor:
    """A process that has loaded no library yet."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, _set_environment, (environment,))


def in_new_process(function: Callable[..., Any], *args: object, **environment: str) -> Any:
    with new_process(**environment) as process:
        return process.submit(function, *args).result()
