"""The command `pslb init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def init(
    file: Annotated[Path, Argument(dir_okay=False, help="Where to write it; - prints it.")] = Path(
        "experiment.toml"
    ),
    force: Annotated[bool, Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a short experiment file to start from."""
    from importlib import resources

    from ..errors import InputError

    text = resources.files(__package__).joinpath("experiment.toml").read_text("utf-8")
    if str(file) == "-":
        print(text, end="")
        return
    if file.exists() and not force:
        raise InputError(f"{file} exists. Choose another name, or pass --force to replace it.")
    file.write_text(text, "utf-8")
    print(f"Wrote {file}. Edit it, then see what it will find: pslb plan {file}")
