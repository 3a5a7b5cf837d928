"""Starting `pslb` without waiting for its libraries to load.

The tests start it hundreds of times, and loading numpy, Arrow and the rest would take half of their
time. So each run is forked from a process that has loaded those, and pslb's modules. One with a
PYTHONPATH imports pslb afresh. With PSLB_TEST_FORK=0, each starts a new interpreter.
"""

import gc
import multiprocessing
import os
import site
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

PSLB = [sys.executable, "-m", "pslb_adapters"]
_LIBRARIES = """
    __main__ forking numpy numpy.random scipy.special pyarrow.compute pyarrow.csv pyarrow.parquet
    pandas duckdb typer typer._adapters rich.console rich.progress rich.table kafka uvicorn uvloop
    starlette.applications prometheus_client msgspec fastavro sqlite3 urllib.request dateutil.parser
"""
_OURS = [
    f"pslb_adapters.{folder}.{path.stem}"
    for folder in ("cli", "cli.output", "tasks", "service", "kafka", "monitoring")
    for path in Path(__file__).parents[1].glob(f"adapters/*/{folder.replace('.', '/')}/[!_]*.py")
]


def start(arguments, stdout, stderr, cwd=None, env=None, text=""):
    """Like `Popen`. The output goes to named files, and `text` comes through a pipe."""
    arguments = list(map(str, arguments))
    if os.environ.get("PSLB_TEST_FORK") == "1":
        place = str(cwd or Path.cwd()), dict(env or os.environ)
        return _Forked(arguments, text, stdout.name, stderr.name, *place)
    with open(_pipe_with(text)) as stdin:  # noqa: PTH123
        files = {"stdin": stdin, "stdout": stdout, "stderr": stderr}
        return subprocess.Popen([*PSLB, *arguments], cwd=cwd, env=env, **files)


def run(arguments, input="", **options):
    """Like `subprocess.run`, with the output captured as text."""
    with tempfile.NamedTemporaryFile("a+") as out, tempfile.NamedTemporaryFile("a+") as errors:
        process = start(arguments, out, errors, text=input, **options)
        try:
            code = process.wait(150)
        finally:
            process.kill()
        texts = (Path(file.name).read_text("utf-8") for file in (out, errors))
        return subprocess.CompletedProcess(arguments, code, *texts)


class _Forked:
    """The parts of `Popen` that the tests use."""

    def __init__(self, *arguments):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_LIBRARIES.split() + _OURS)
        self._process = context.Process(target=_main, args=arguments)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("pslb", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self._process.kill()


def _pipe_with(text):
    reading, writing = os.pipe()

    def write():
        with suppress(BrokenPipeError), open(writing, "wb") as pipe:  # noqa: PTH123
            pipe.write(text.encode())

    threading.Thread(target=write, daemon=True).start()
    return reading


def _main(arguments, text, stdout, stderr, cwd, environment):
    gc.freeze()  # Or the collector would copy all that was loaded.
    files = (os.open(name, os.O_WRONLY | os.O_APPEND) for name in (stdout, stderr))
    for number, file in enumerate([_pipe_with(text), *files]):
        os.dup2(file, number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv, sys.stdin = ["pslb", *arguments], open(0)  # noqa: SIM115
    if folders := environment.get("PYTHONPATH"):
        sys.path[:0] = folders.split(os.pathsep)
        for name in [name for name in sys.modules if name.startswith("pslb")]:
            del sys.modules[name]
    sys.modules.pop("sitecustomize", None)
    site.execsitecustomize()
    from pslb_adapters.cli import main

    main()
