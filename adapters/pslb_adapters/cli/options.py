"""Flags that several commands share."""

import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any

from typer import Context, Option
from typer.core import TyperCommand

from ..logs.options import COMMON, HEADINGS, OPTIONS, OUTPUT, ReplayOption


class GroupedCommand(TyperCommand):
    """A command whose `--help` lists its flags under the headings of replay's options.

    Typer has headings only with rich, which is slow to import. A flag without one is a common one.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {name: [] for name in ("Arguments", *HEADINGS)}
        for parameter in self.get_params(ctx):
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            else:
                heading = getattr(parameter, "rich_help_panel", None) or COMMON
            if record := parameter.get_help_record(ctx):
                sections[heading].append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def with_flags(names: Iterable[str]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each of these options of replay, in place of its `**` parameter.

    Typer reads the signature. The flags are listed before the command's keyword-only ones.
    """

    def add_to(command: Callable[..., None]) -> Callable[..., None]:
        own = list(inspect.signature(command).parameters.values())[:-1]
        first = [each for each in own if each.kind is not each.KEYWORD_ONLY]
        added = [_parameter_of(OPTIONS[name]) for name in names]
        parameters = [*first, *added, *own[len(first) :]]
        vars(command)["__signature__"] = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return add_to


with_replay_flags = with_flags(OPTIONS)


def given_options(context: Context, flags: dict[str, Any]) -> dict[str, Any]:
    """Return the options of replay that the command line has, so that a file can set the rest."""
    given = {}
    for name, value in flags.items():
        source = context.get_parameter_source(name)
        if source is not None and source.name == "COMMANDLINE":
            given[name] = tuple(value) if OPTIONS[name].repeatable else value
    return given


def _parameter_of(option: ReplayOption) -> inspect.Parameter:
    kind: Any = option.alternatives[0]
    if option.repeatable:
        kind = list[str]
    elif str in option.alternatives:  # Such as "3%" or 0.002, which are told apart later.
        kind = str
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None if option.repeatable else option.default,
        annotation=Annotated[kind | None, flag(option.name)],
    )


def flag(name: str) -> Any:
    """Return the flag for one of replay's options, which other commands may take too."""
    option = OPTIONS[name]
    spelling = option.flag
    if bool in option.alternatives:  # Its opposite overrides a file.
        spelling += f"/--no-{option.flag[2:]}"
    return Option(
        spelling,
        metavar=option.metavar,
        help=option.help,
        show_default=False,
        rich_help_panel=option.heading,
    )


Json = Annotated[bool, Option("--json", help="Print the result as JSON.", rich_help_panel=OUTPUT)]
Verbose = Annotated[
    bool,
    Option(
        "--verbose",
        help="Also show the days, the proved verdicts and every note.",
        rich_help_panel=OUTPUT,
    ),
]
Seed = Annotated[int, Option(min=0, max=2**62, metavar="S", help="Seed of the first run.")]
ExperimentName = Annotated[
    str | None, Option("--experiment", metavar="NAME", help="Which one, if there are several.")
]
MetricsPort = Annotated[
    int | None,
    Option(
        min=1,
        max=65535,
        metavar="P",
        help="Serve Prometheus metrics during the run.",
        rich_help_panel=OUTPUT,
    ),
]
Linger = Annotated[
    float,
    Option(
        min=0,
        metavar="SECONDS",
        help="Keep serving metrics this long after the run.",
        rich_help_panel=OUTPUT,
    ),
]
Port = Annotated[
    int, Option(min=0, max=65535, metavar="P", help="Port to listen on; 0 picks a free one.")
]
ScenarioName = Annotated[
    str | None,
    Option(
        "--scenario",
        metavar="NAME",
        help="shop, weekly, small-shop, flat, paper, example-1 or example-2.",
    ),
]
Parameters = Annotated[
    list[str] | None,
    Option("--param", metavar="NAME=VALUE", help="A parameter of example-1 or example-2."),
]
Broker = Annotated[
    str | None, Option("--kafka", metavar="HOST:PORT", help="Kafka brokers, separated by commas.")
]
Topic = Annotated[str | None, Option(metavar="T", help="The Kafka topic of events.")]
OutputTopic = Annotated[
    str | None,
    Option(
        metavar="T", help="Topic for allocations, changepoints and decisions. [default: TOPIC.pslb]"
    ),
]
