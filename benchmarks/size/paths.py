"""The files whose functions run between an input and the status that shows it."""

import signal
import subprocess
import tempfile
from pathlib import Path

from helpers import MONDAY, coins, write_experiment
from servers import Broker, Service, eventually
from topics import Topic

from ..checkout import Checkout
from ..report import table
from .lines import PACKAGES, source_files


def _traced(checkout: Checkout, log: Path) -> list[str]:
    return [checkout.python, "-P", str(Path(__file__).with_name("traced.py")), str(log)]


class TracedService(Service):
    """A checkout's service, which logs the files that run once it is ready."""

    def __init__(self, checkout: Checkout, log: Path, *arguments: object) -> None:
        self._trace, self._pslb = log, _traced(checkout, log)
        super().__init__(*arguments, "--state", log.with_name("state"))

    def launch(self, command, **options):
        return subprocess.Popen([*self._pslb, *command], **options)

    def start(self):
        super().start()
        eventually(lambda: self.http.get("/readyz").is_success)
        self.process.send_signal(signal.SIGUSR1)
        eventually(lambda: "\n\n" in self._trace.read_text())
        return self


def replay(checkout: Checkout, log: Path) -> None:
    """Replay two weeks of times, arms and conversions, with no flags."""
    arms, rewards = coins([0.05, 0.06], 20_000)
    rows = (f"{MONDAY + 60 * n},{'ab'[arm]},{rewards[n]:.0f}\n" for n, arm in enumerate(arms))
    csv = log.with_name("visits.csv")
    csv.write_text("timestamp,variant,converted\n" + "".join(rows))
    subprocess.run([*_traced(checkout, log), "replay", csv], check=True, capture_output=True)


def http(checkout: Checkout, log: Path) -> None:
    file = write_experiment(log.parent, service={"attribution_window": "2s"})
    with TracedService(checkout, log, file) as service:
        service.post("exposures", [{"unit": "u", "arm": "a"}])
        service.post("outcomes", [{"unit": "u", "value": 1}])
        service.reaches(1)


def kafka(checkout: Checkout, log: Path) -> None:
    with Broker(log.with_name("broker")) as broker, Topic(broker.address, 1) as topic:
        flags = [write_experiment(log.parent), *topic.flags, "--lateness", "100ms"]
        with TracedService(checkout, log, *flags) as service:
            topic.send([{"arm": "a", "reward": 1}])
            service.reaches(1)


PATHS = {
    "`pslb replay` of a three-column CSV, from its start": replay,
    "an exposure and its outcome over HTTP, in a running service": http,
    "an event from Kafka, in a running service": kafka,
}


def report(checkout: Checkout, list_files: bool) -> None:
    source = {path for package in PACKAGES for path in source_files(checkout, package)}
    rows = []
    for name, run in PATHS.items():
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder) / "trace"
            run(checkout, log)
            after_start_up = log.read_text().rpartition("\n\n")[2]
        files = sorted(source & set(map(Path, after_start_up.splitlines())))
        in_library = sum(file.is_relative_to(checkout.root / PACKAGES[0]) for file in files)
        rows.append([name, len(files), in_library])
        if list_files:
            print(f"{name}:", *(file.relative_to(checkout.root) for file in files), sep="\n- ")
            print()
    table("Files whose functions run", ["path", "files", "of them in the library"], rows)
