"""What ends an attempt to read from Kafka, but not the process."""


class Retry(Exception):
    """A fault that may pass, such as a missing topic. Its message is a sentence for the user."""


class Undelivered(Retry):
    """The broker refused a write to `topic`, or did not confirm it."""

    def __init__(self, topic: str, cause: Exception) -> None:
        super().__init__(f"Cannot write to {topic}: {str(cause) or type(cause).__name__}")
        self.topic, self.cause = topic, cause
