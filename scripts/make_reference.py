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

This page describes every Python function and every command. These names are the whole public interface, and the
submodules are internal. [Jobs and commands](jobs.md#job-files) lists the keys of a job. The examples use the folder
`demo-run`, which `gpuargo demo` makes.

<!-- scripts/make_reference.py writes this page from the docstrings and the commands' help. -->
"""


def _signature(item):
    found = inspect.signature(item)
    parameters = [own.replace(annotation=own.empty) for name, own in found.parameters.items() if name != "self"]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def _section(title, text):
    """One of numpydoc's, in Markdown."""
    if title == "Examples":
        return f"```pycon\n{text}\n\n```"  # The blank line tells doctest where the output ends.
    items = []
    for head, about in re.findall(r"^(\S.*)\n((?: .*\n?)+)", text, re.M):
        name, _, kind = head.partition(" : ")
        items.append(f"- `{name}`{f' ({kind})' if kind else ''}: {' '.join(about.split())}")
    return f"**{title}**\n\n" + "\n".join(items)


def _entry(level, name, item):
    is_called = inspect.isroutine(item) or item is gpuargo.Likelihood
    call = [f"```text\n{name}{_signature(item)}\n```"] if is_called else []
    opening, *rest = (part.strip() for part in re.split(r"^(\w+)\n-+$", inspect.getdoc(item), flags=re.M))
    sections = [_section(title, text) for title, text in zip(rest[::2], rest[1::2])]
    return "\n\n".join([f"{'#' * level} `{name}`", *call, opening, *sections]) + "\n"


def _python():
    names = sorted(gpuargo.__all__, key=lambda name: name[0].isupper())
    for name, item in ((name, getattr(gpuargo, name)) for name in names):
        yield _entry(3, name, item)
        for key, member in vars(item).items() if inspect.isclass(item) else ():
            if not key.startswith("_"):
                yield _entry(4, f"{name}.{key}", member if isinstance(member, property) else getattr(item, key))


def _as_typed(parameter):
    if not parameter.opts[0].startswith("-"):
        return parameter.metavar or parameter.name.upper()
    flags = " / ".join([parameter.opts[0], *parameter.secondary_opts])
    return f"{flags} {parameter.metavar}" if parameter.metavar else flags


def _meaning(parameter):
    # Outside backticks, the site would set a flag's two hyphens as a dash.
    about = re.sub(r"--[a-z-]+", r"`\g<0>`", parameter.help)
    if parameter.default is None or isinstance(parameter.default, bool):
        return about
    return f"{about} Default: {parameter.default}."


def _arguments(command):
    for parameter in command.params:
        yield tuple(text.replace("|", r"\|") for text in (_as_typed(parameter), _meaning(parameter)))


def _table(arguments):
    return "".join(
        ["\n| Argument | Meaning |\n|---|---|\n", *(f"| `{words}` | {about} |\n" for words, about in arguments)]
    )


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"### `gpuargo {name}`\n\n{command.help}\n{_table(_arguments(command))}"


def page():
    return "\n".join([OPENING, "## Python\n", *_python(), "## Commands\n", *_commands()])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
