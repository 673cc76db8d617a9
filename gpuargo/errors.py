"""The errors and warnings that users see."""

import logging

log = logging.getLogger("gpuargo")


class InputError(ValueError):
    """The data, model, job or arguments cannot be used. The message says why, and what to do.

    It is a kind of `ValueError`.

    Examples
    --------
    >>> import gpuargo
    >>> try:
    ...     gpuargo.read("missing.nc")
    ... except gpuargo.InputError as error:
    ...     print("missing.nc" in str(error))
    True
    """


class RunError(RuntimeError):
    """The input was good, but the work could not be finished."""


class DeviceError(RunError):
    """The GPU failed. The work itself may be sound, and can be done elsewhere."""


def require_choice(what: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{what} is {value!r}; use one of {', '.join(choices)}")
