"""The command `pslb serve`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from . import options as o


def serve(
    files: Annotated[
        list[Path] | None,
        Argument(
            metavar="[FILE...]",
            help="Experiment files, or folders of them. SIGHUP reads them again.",
        ),
    ] = None,
    port: o.Port = 8000,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Any but loopback needs a token in PSLB_TOKEN.")
    ] = "127.0.0.1",
    state: Annotated[
        Path | None,
        Option(metavar="DIR", file_okay=False, help="Keep everything here across restarts."),
    ] = None,
    no_auth: Annotated[
        bool, Option("--no-auth", help="Let anyone who can reach the port in without a token.")
    ] = False,
    cors_origin: Annotated[
        list[str] | None,
        Option(
            metavar="ORIGIN", help="A site whose pages may assign and report. Repeat as needed."
        ),
    ] = None,
    webhook: Annotated[
        list[str] | None,
        Option(
            metavar="URL", help="Is told of decisions, stops and holds. Or set PSLB_WEBHOOK_URLS."
        ),
    ] = None,
    accept: Annotated[list[str] | None, o.flag("accept")] = None,
    broker: o.Broker = None,
    topic: o.Topic = None,
    group: Annotated[
        str | None, Option(metavar="G", help="The consumer group. [default: pslb]")
    ] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="WHERE",
            help="earliest, latest or an ISO time, on the first run. [default: earliest]",
        ),
    ] = None,
    fields: Annotated[
        list[str] | None,
        Option(
            "--field",
            metavar="PART=KEY",
            help="A message's own key for a part, such as arm=variant or arm=data.variant.",
        ),
    ] = None,
    filters: Annotated[
        list[str] | None,
        Option("--filter", metavar="KEY=VALUE", help="Skip all other messages. Repeat as needed."),
    ] = None,
    schema_registry: Annotated[
        str | None, Option(metavar="URL", help="Has the schemas of Avro messages.")
    ] = None,
    resume_by_time: Annotated[
        bool,
        Option(
            "--resume-by-time",
            help="If the topic was recreated or truncated, go on with its newer messages.",
        ),
    ] = False,
    lateness: Annotated[
        str | None,
        Option(
            metavar="DURATION",
            help="How far out of order events may arrive. [default: 5s on Kafka]",
        ),
    ] = None,
    late: Annotated[
        Literal["reject", "apply"] | None,
        Option(help="For Kafka events later than that. [default: reject]"),
    ] = None,
    output_topic: o.OutputTopic = None,
    dead_letter_topic: Annotated[
        str | None, Option(metavar="T", help="For bad messages. [default: TOPIC.dead-letter]")
    ] = None,
    scale_out: Annotated[
        bool,
        Option(
            "--scale-out", help="Share a topic keyed by experiment with the group's other workers."
        ),
    ] = False,
    instance_id: Annotated[
        str | None,
        Option(metavar="ID", help="A worker's stable name, for a quick return after a restart."),
    ] = None,
    checkpoint_every: Annotated[
        str | None,
        Option(metavar="DURATION", help="A worker's time between checkpoints. [default: 2s]"),
    ] = None,
    takeover_after: Annotated[
        str | None,
        Option(metavar="DURATION", help="How long a worker may be silent. [default: 45s]"),
    ] = None,
) -> None:
    """Run live experiments over HTTP, and from Kafka."""
    from pslb_stream.support.config import seconds

    from ..errors import InputError
    from ..runtime.files import Files
    from ..tasks.serve import read_access, run_service
    from .output.console import start_logging

    if lateness is not None:
        seconds(lateness, "--lateness")
    experiment_files = Files(files or (), accept or (), lateness)
    access = read_access(host, no_auth, cors_origin or ())
    kafka_flags = {
        "group": group,
        "start": start,
        "fields": fields,
        "lateness": lateness,
        "late": late,
        "output_topic": output_topic,
        "dead_letter_topic": dead_letter_topic,
        "filter": filters,
        "schema_registry": schema_registry,
        "resume_by_time": resume_by_time or None,
        "scale_out": scale_out or None,
        "instance_id": instance_id,
        "checkpoint_every": checkpoint_every,
        "takeover_after": takeover_after,
    }
    kafka = None
    # Only --lateness also means something without Kafka.
    if broker or topic or any(value for key, value in kafka_flags.items() if key != "lateness"):
        from ..kafka.settings import KafkaSettings

        kafka = KafkaSettings.from_flags(broker, topic, **kafka_flags)
    if scale_out and state:
        raise InputError("--scale-out keeps its state in Kafka. Leave out --state.")
    start_logging()
    run_service(experiment_files, host, port, state, access, kafka, webhook or ())
