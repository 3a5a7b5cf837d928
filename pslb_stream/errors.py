"""Errors that a user can put right. Each message names the cause and the remedy."""


class PslbError(ValueError):
    """Bad input of any kind. Catch this to catch all of the errors below."""


class ConfigError(PslbError):
    """An experiment or a scenario has an unknown key or an impossible value.

    Examples
    --------
    >>> from pslb_stream import Experiment
    >>> try:
    ...     Experiment.from_dict({"arms": ["a", "b"], "epsilom": 0.1})
    ... except ConfigError as error:
    ...     print(error)
    Unknown key 'epsilom'. Did you mean 'epsilon'?
    """


class EventError(PslbError):
    """An event or a total cannot be used. The engine is left as it was.

    Parameters
    ----------
    cause
        The key under which a status counts it, such as "unknown_arm". It is kept as an attribute.
    message
        What is wrong, and how to put it right.

    Examples
    --------
    >>> from pslb_stream import Engine, Experiment
    >>> engine = Engine(Experiment.from_dict({"arms": ["a", "b"], "epsilon": 0.1}))
    >>> try:
    ...     engine.observe("a", 7)
    ... except EventError as error:
    ...     print(error.cause, engine.events)
    reward_out_of_range 0
    """

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(cause, message)  # Pickling rebuilds an error from its arguments.
        self.cause = cause

    def __str__(self) -> str:
        return str(self.args[1])


class StateError(PslbError):
    """Saved state is damaged, newer than this release, or from another experiment.

    Examples
    --------
    >>> from pslb_stream import Engine
    >>> try:
    ...     Engine.restore(b'{"format": 99}')
    ... except StateError as error:
    ...     print(str(error).endswith("Upgrade pslb."))
    True
    """
