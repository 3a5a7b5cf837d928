from contextlib import ExitStack

import pytest

from pslb_adapters.logs.options import LogOptions
from pslb_adapters.tasks.replay import Analysis
from pslb_stream import run


@pytest.fixture
def replay(tmp_path):
    """Replays each content as a file, in this process, and returns the status."""

    def go(*contents, declare=None, **options):
        files = []
        for number, content in enumerate(contents):
            files.append(tmp_path / f"log{number}.csv")
            files[-1].write_bytes(content if isinstance(content, bytes) else content.encode())
        with ExitStack() as stack:
            analysis = Analysis(files, LogOptions(**options), declare or {}, stack)
            run(analysis.source, analysis.engine)
            go.notes, go.experiment = " ".join(analysis.notes), analysis.engine.experiment
            return analysis.status()

    return go


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a small log span many blocks and batches."""
    monkeypatch.setattr("pslb_adapters.logs.tables.text.BLOCK", 997)
    monkeypatch.setattr("pslb_adapters.logs.database._ROWS", 200)
