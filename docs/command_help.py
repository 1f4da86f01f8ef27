"""Write each command's help from its parser, so that ``--help`` need not import it."""

import contextlib
import io
import os
from unittest import mock

from torchstatvar.commands import COMMANDS, run, stored_help


def from_parser(command: str) -> str:
    """The help as it is now, on a terminal of the usual width."""
    with (
        mock.patch.dict(os.environ, COLUMNS="80"),
        contextlib.redirect_stdout(io.StringIO()) as out,
    ):
        run(command, ["--help"])
    return out.getvalue()


if __name__ == "__main__":
    for name in COMMANDS:
        stored_help(name).write_text(from_parser(name), "utf-8")
