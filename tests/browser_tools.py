"""Opens a local file in headless Chromium, through the DevTools protocol on two pipes."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

NAMES = [os.environ.get("DDGOAL_BROWSER", ""), "chromium", "chromium-browser", "google-chrome"]
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
]
# Chromium reads descriptor 3 and writes to 4.
LAUNCH = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh"]


class Page:
    def __init__(self, process):
        self.process, self.events, self.unread, self.session = process, [], b"", {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)

    def receive(self):
        while b"\0" not in self.unread:
            more = self.process.stdout.read1()
            assert more, "The browser has ended."
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        message = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while "id" not in (answer := self.receive()):
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def value(self, script):
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def rows(self, selector):
        cells = "[...row.cells].map(cell => cell.innerText)"
        return self.value(
            f"[...document.querySelectorAll('{selector} tbody tr')].map(row => {cells})"
        )


@contextmanager
def opened(file, profile):
    browser = next(filter(None, map(shutil.which, NAMES)), None)
    if browser is None:
        assert not NAMES[0], f"DDGOAL_BROWSER is {NAMES[0]}, which was not found."
        pytest.skip("Chromium is not installed")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [*LAUNCH, browser, *FLAGS, *as_root, f"--user-data-dir={profile}"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **pipes) as process:
        try:
            page = Page(process)
            for domain in "Page", "Network", "Log", "Runtime":
                page.call(f"{domain}.enable")
            page.events.clear()
            page.call("Page.navigate", url=file.as_uri())
            while page.value("location.protocol + document.readyState") != "file:complete":
                pass
            yield page
        finally:
            process.terminate()
