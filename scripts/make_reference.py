"""Writes docs/reference.md from the docstrings and the command line's help: python scripts/make_reference.py"""

import inspect
import re
from pathlib import Path

import typer.main

import gpuargo
from gpuargo.cli import app

PAGE = Path(__file__).parents[1] / "docs/reference.md"
OPENING = """\
# Reference

`scripts/make_reference.py` makes this page from the docstrings. These names are the whole public interface, and the
submodules are internal. The keys of a job are in [Jobs and commands](jobs.md#job-files).
"""


def _signature(item):
    found = inspect.signature(item)
    parameters = [own.replace(annotation=own.empty) for name, own in found.parameters.items() if name != "self"]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def _entry(level, name, item):
    call = _signature(item) if inspect.isroutine(item) or item is gpuargo.Likelihood else ""
    return f"{'#' * level} `{name}{call}`\n\n{inspect.getdoc(item)}\n"


def _python():
    names = sorted(gpuargo.__all__, key=lambda name: name[0].isupper())
    for name, item in ((name, getattr(gpuargo, name)) for name in names):
        yield _entry(3, name, item)
        for key, member in vars(item).items() if inspect.isclass(item) else ():
            if not key.startswith("_"):
                yield _entry(4, f"{name}.{key}", member if isinstance(member, property) else getattr(item, key))


def _arguments(command):
    for parameter in command.params:
        words = parameter.opts[0] if parameter.opts[0].startswith("-") else parameter.metavar or parameter.name.upper()
        yield tuple(re.sub(r"\|", r"\\|", text or "") for text in (words, parameter.help))


def _table(arguments):
    return "".join(
        ["\n| Argument | Meaning |\n|---|---|\n", *(f"| `{words}` | {about} |\n" for words, about in arguments)]
    )


def _commands():
    """A flag that an earlier command has explained is only named."""
    explained = set()
    for name, command in typer.main.get_command(app).commands.items():
        arguments = list(_arguments(command))
        new = [argument for argument in arguments if argument not in explained]
        again = ", ".join(f"`{argument[0]}`" for argument in arguments if argument in explained)
        explained.update(arguments)
        about = f"{command.help} As above: {again}." if again else command.help
        yield f"### `gpuargo {name}`\n\n{about}\n{_table(new) if new else ''}"


def page():
    return "\n".join([OPENING, "## Python\n", *_python(), "## Commands\n", *_commands()])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
