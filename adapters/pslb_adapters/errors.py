"""Errors from the outside world."""

from pslb_stream import PslbError


class InputError(PslbError):
    """A file, flag or address cannot be used. The message names the cause and the remedy."""
