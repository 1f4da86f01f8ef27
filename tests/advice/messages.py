"""Finding, in the source, every message about a table or a command that names an option."""

import ast
import inspect
import re
from pathlib import Path
from typing import NamedTuple

import torchstatvar as tsv

PACKAGE = Path(tsv.__file__).parent
KEYWORDS = {*inspect.signature(tsv.read_table).parameters, *inspect.signature(tsv.fit).parameters}
SPELLERS = {"option": None, "as_flag": None, "_member_option": "member"}  # and what they spell
STATEMENTS = (ast.Raise, ast.Expr, ast.Assign, ast.AnnAssign, ast.AugAssign, ast.Return)


class Message(NamedTuple):
    """A statement that names options: where it is, its literal text, and those options."""

    place: str
    words: str
    options: set[str]


def all_messages():
    """Those of ``data`` and ``commands``, but for ``train``, whose parser is Lightning's."""
    for path in sorted([*PACKAGE.glob("data/**/*.py"), *PACKAGE.glob("commands/*.py")]):
        if path.name != "_train.py":
            yield from messages_in(path.read_text(encoding="utf-8"), path.relative_to(PACKAGE))


def messages_in(source, name):
    found = list(statements(ast.parse(source)))
    for at, statement in enumerate(found):
        nodes = list(ast.walk(statement))
        texts = texts_of(statement)
        calls = [x for x in nodes if isinstance(x, ast.Call) and ast.unparse(x.func) in SPELLERS]
        words = "\n".join(texts)
        options = {*re.findall(r"(?<!-)--([a-z]\w+)", words), *filter(None, map(spelled, calls))}
        options |= KEYWORDS & set(re.findall(r"(?:^|\s)(\w+)=", words))
        if (options or calls) and not is_help(nodes, texts):
            whole = "\n".join([words, *texts_around(statement, found[at + 1 :])])
            yield Message(f"{name}:{statement.lineno}", whole, options)


def texts_of(node):
    constants = (x.value for x in ast.walk(node) if isinstance(x, ast.Constant))
    return [value for value in constants if isinstance(value, str)]


def texts_around(statement, later):
    """The words around a ``remedy = ...``: those of the first ``later`` statement to use it."""
    name = ast.unparse(statement.targets[0]) if isinstance(statement, ast.Assign) else None
    for other in later:
        if any(
            isinstance(x, ast.Name) and x.id == name and isinstance(x.ctx, ast.Load)
            for x in ast.walk(other)
        ):
            return texts_of(other)
    return []


def statements(node):
    """The simple statements, without docstrings and the functions that only spell an option."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, STATEMENTS):
            if not (isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant)):
                yield child
        elif getattr(child, "name", None) not in (*SPELLERS, "spelling"):
            yield from statements(child)


def spelled(call):
    """The option that a call spells; None if it is a variable."""
    first = call.args[0]
    return SPELLERS[call.func.id] or (first.value if isinstance(first, ast.Constant) else None)


def is_help(nodes, texts):
    """Whether a statement defines a flag."""
    return "help" in texts or any(isinstance(x, ast.keyword) and x.arg == "help" for x in nodes)
