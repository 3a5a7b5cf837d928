"""The experiment files of a service."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from pslb_stream import PslbError
from pslb_stream.spec.experiment import revised

from ..errors import InputError
from ..formats.experiment_file import blaming, read_toml
from .definition import Definition


@dataclass(frozen=True)
class Files:
    """A folder stands for the .toml files in it.

    `accept` adds to each one's `accept_warnings`, and `lateness` is for those that declare none.
    """

    paths: Sequence[Path]
    accept: Sequence[str] = ()
    lateness: str | None = None

    def read(self) -> tuple[dict[str, Definition], list[str]]:
        """The good ones by name, and what is wrong with each of the others."""
        found, problems = dict[str, Definition](), list[str]()
        for given in self.paths:
            for path in sorted(given.glob("*.toml")) if given.is_dir() else [given]:
                try:
                    definition = self._read(path)
                    if (
                        found.setdefault(name := definition.experiment.name, definition)
                        != definition
                    ):
                        raise InputError(
                            f"{path}: another file is also named {name!r}. Change one name."
                        )
                except PslbError as error:
                    problems.append(str(error))
                except OSError as error:
                    problems.append(f"{path}: {error.strerror}")
        return found, problems

    def with_flags(self, definition: Definition) -> Definition:
        experiment, settings = definition.experiment, definition.settings
        if self.accept:
            experiment = revised(
                experiment, accept_warnings=[*experiment.accept_warnings, *self.accept]
            )
        return Definition(
            experiment, replace(settings, lateness=settings.lateness or self.lateness)
        )

    def _read(self, path: Path) -> Definition:
        with blaming(path):
            return self.with_flags(Definition.from_dict(read_toml(path)))
