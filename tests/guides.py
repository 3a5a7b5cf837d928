"""Following a guide line by line, as a reader would. A line's comment is in its output."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import forking
from helpers import ROOT
from servers import Service, eventually

_EXIT_CODES = {"Fail": 1}


def follow(
    guide, folder, installed=None, press=lambda service, label: None, then=lambda service: None
):
    """With the package `installed` in that folder, or else the checkout's. A comment in brackets
    names a button, which is given to `press` first. `then` gets the service at the end."""
    page, service = ROOT / "docs" / guide, None
    (folder / "examples").symlink_to(ROOT / "examples")
    programs = [*([installed / "bin"] if installed else []), Path(sys.executable).parent]
    env = os.environ | {"PATH": os.pathsep.join([*map(str, programs), os.environ["PATH"]])}
    env |= {"PYTHONPATH": str(installed)} if installed else {}
    text = page.read_text("utf-8")
    lines = "".join(re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL)).splitlines()
    if ">>>" in text:
        lines.append(f"python -m doctest {shlex.quote(str(page))}")
    with ExitStack() as stack:
        for command, _, comment in (line.partition("# ") for line in lines):
            if command.startswith("pslb serve"):
                service = stack.enter_context(
                    Service(*shlex.split(command)[2:], cwd=folder, env=env)
                )
                env["PSLB_URL"] = service.url
                continue
            if comment.startswith("["):
                press(service, comment.strip("[]"))
            command = command.replace("http://127.0.0.1:8000", env.get("PSLB_URL", ""))
            if command.startswith("pslb") and not set(command) & set("|>&"):
                done = forking.run(shlex.split(command)[1:], cwd=folder, env=env)
            else:
                options = {"capture_output": True, "text": True, "timeout": 200}
                done = subprocess.run(command, shell=True, cwd=folder, env=env, **options)
            assert done.returncode == _EXIT_CODES.get(comment, 0), done.stdout + done.stderr
            if command.startswith("python") and service:
                eventually(lambda service=service: not service.metric("pslb_pending_rewards"))
            elif not comment.startswith("["):
                assert comment in " ".join(done.stdout.split())
        then(service)
