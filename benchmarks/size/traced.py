"""Run `pslb`, and write to a log the name of each file in which a function is called.

Usage: python traced.py LOG ARGUMENT... What runs only during an import does not count. SIGUSR1
writes an empty line and forgets the files so far, which sets a service's start-up apart.
"""

import runpy
import signal
import sys
import threading
from pathlib import Path
from types import FrameType


def is_importing(frame: FrameType | None) -> bool:
    while frame is not None and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


def main() -> None:
    seen: set[str] = set()
    log = Path(sys.argv.pop(1)).open("w", buffering=1)  # noqa: SIM115

    def note_call(frame: FrameType, *_: object) -> None:
        file = frame.f_code.co_filename
        if file in seen or "pslb" not in file or frame.f_code.co_name == "<module>":
            return
        if not is_importing(frame):
            seen.add(file)
            log.write(f"{file}\n")

    def start_afresh(*_: object) -> None:
        seen.clear()
        log.write("\n")

    signal.signal(signal.SIGUSR1, start_afresh)
    threading.settrace(note_call)
    sys.settrace(note_call)
    runpy.run_module("pslb_adapters", run_name="__main__")


if __name__ == "__main__":
    main()
