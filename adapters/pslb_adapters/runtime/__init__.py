"""Running experiments and their storage, whichever transport brings the events."""
