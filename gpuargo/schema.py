"""Strict validation of plain data (models, jobs), with messages that name the key and the remedy."""

from difflib import get_close_matches
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from gpuargo.errors import InputError


class Schema(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_for_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[info.field_name or ""].annotation is not bool:
            raise ValueError("true and false do not belong here")
        return value


class BadValueError(InputError):
    """One key's value cannot be used. A caller that knows the key by another name can put that in the message."""

    def __init__(self, source: str, key: str, problem: str) -> None:
        super().__init__(source, key, problem)
        self.key = key

    def __str__(self) -> str:
        return self.naming(self.key)

    def naming(self, name: str) -> str:
        source, _, problem = self.args
        return f"{source}: {name} {problem}"


S = TypeVar("S", bound=Schema)


def _schemas_in(annotation: Any) -> list[type[Schema]]:
    if isinstance(annotation, type) and issubclass(annotation, Schema):
        return [annotation]
    return [schema for argument in get_args(annotation) for schema in _schemas_in(argument)]


def _walk(schema: type[Schema], location: tuple) -> tuple[str, list[str]]:
    """The key as the user wrote it, without pydantic's names for the arms of a union, and its legal siblings."""
    key = ""
    schemas = [schema]
    siblings = []
    for step in location:
        if isinstance(step, int):
            key += f"[{step}]"
        elif schemas and step not in [s.__name__ for s in schemas] and step != "constrained-float":
            siblings = [name for s in schemas for name in s.model_fields]
            key += f".{step}"
            fields = [s.model_fields[step] for s in schemas if step in s.model_fields]
            schemas = [inner for field in fields for inner in _schemas_in(field.annotation)]
    return key.lstrip("."), siblings


def validate(schema: type[S], data: object, source: str) -> S:
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        problem = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    if isinstance(inner := problem.get("ctx", {}).get("error"), BadValueError):
        raise BadValueError(source, *inner.args[1:])
    key, siblings = _walk(schema, problem["loc"])
    if problem["type"] == "extra_forbidden":
        close = get_close_matches(str(problem["loc"][-1]).lower(), siblings, 1)
        remedy = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(siblings)}"
        raise InputError(f"{source}: unknown key {key}; {remedy}")
    if problem["type"] == "missing":
        raise BadValueError(source, key, "is missing; add it")
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "value_error" and isinstance(problem["input"], dict):
        raise InputError(f"{source}: {key + ': ' if key else ''}{message}")
    raise BadValueError(source, key or "the value", f"is {problem['input']!r:.80}; {message}")
