"""Errors that a user can put right. Each message names the cause and the remedy."""


class PslbError(ValueError):
    """Bad input of any kind."""


class ConfigError(PslbError):
    """An experiment or scenario has an unknown key or an impossible value."""


class EventError(PslbError):
    """An event cannot be used. `cause` is the key under which a status counts it."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(cause, message)
        self.cause = cause

    def __str__(self) -> str:
        return str(self.args[1])


class StateError(PslbError):
    """Saved state is damaged, newer than this release, or from another experiment."""
