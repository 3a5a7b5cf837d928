"""The experiment files of a service."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from pslb_stream import PslbError
from pslb_stream.spec.experiment import revised

from ..formats.experiment_file import blaming, read_toml
from .definition import Definition


@dataclass(frozen=True)
class Files:
    """The paths that `pslb serve` was given. A folder stands for the .toml files in it.

    `accept` adds to each one's `accept_warnings`, and `lateness` is for those that declare none.
    """

    paths: Sequence[Path]
    accept: Sequence[str] = ()
    lateness: str | None = None

    def read(self) -> tuple[dict[str, Definition], list[str]]:
        """Return the good files by their experiment's name, and what is wrong with the others."""
        definitions, problems = dict[str, Definition](), list[str]()
        for path in self._files():
            try:
                with blaming(path):
                    definition = self.with_flags(Definition.from_dict(read_toml(path)))
            except PslbError as error:
                problems.append(str(error))
            except OSError as error:
                problems.append(f"{path}: {error.strerror}")
            else:
                name = definition.experiment.name
                if definitions.setdefault(name, definition) != definition:
                    problems.append(
                        f"{path}: another file is also named {name!r}. Change one name."
                    )
        return definitions, problems

    def with_flags(self, definition: Definition) -> Definition:
        """Return a definition with what the command's flags add to every one."""
        experiment, settings = definition.experiment, definition.settings
        if self.accept:
            accepted = [*experiment.accept_warnings, *self.accept]
            experiment = revised(experiment, accept_warnings=accepted)
        settings = replace(settings, lateness=settings.lateness or self.lateness)
        return Definition(experiment, settings)

    def _files(self) -> Iterator[Path]:
        for path in self.paths:
            yield from sorted(path.glob("*.toml")) if path.is_dir() else [path]
