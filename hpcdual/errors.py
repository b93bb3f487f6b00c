"""The failures that users are told about, each with its exit status."""

from typing import Any


class HpcdualError(Exception):
    """A failure whose message is meant for the user and needs no traceback."""

    exit_status = 1


class InputError(HpcdualError, ValueError):
    """Bad input. The message names the file and row or the setting, and the cure."""

    exit_status = 2


class ConvergenceError(HpcdualError, RuntimeError):
    """The solver missed its tolerance. `model`, if any, holds the last iterate and its history."""

    exit_status = 3

    def __init__(self, message: str, model: Any = None) -> None:
        super().__init__(message)
        self.model = model


class StorageError(HpcdualError):
    """A file could not be written or read back."""


class Interrupted(HpcdualError):
    """A signal stopped the job at a point from which it can resume."""

    exit_status = 75
