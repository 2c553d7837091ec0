"""Headless Chromium, driven through its DevTools pipe: no driver to install and no port."""

import base64
import io
import json
import os
import select
import shutil
import signal
import subprocess

import numpy as np
from PIL import Image

NAMES = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, NAMES)), None)

_FLAGS = [
    "--headless",
    "--no-sandbox",
    "--remote-debugging-pipe",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1280,800",
]
# Chromium reads its commands from descriptor 3 and answers on 4.
_LAUNCH = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null'


class Browser:
    def __init__(self, profile):
        self.process = subprocess.Popen(
            ["sh", "-c", _LAUNCH, "sh", CHROMIUM, *_FLAGS, f"--user-data-dir={profile}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        self.events, self._unread, self._count, self._session = [], b"", 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")

    def close(self):
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()

    def _next(self):
        while b"\0" not in self._unread:
            ready = select.select([self.process.stdout], [], [], 240)[0]
            chunk = ready and self.process.stdout.read(1 << 20)
            assert chunk, "Chromium has stopped answering"
            self._unread += chunk
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def call(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self._next()).get("id") != self._count:
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self.events.append(self._next())

    def run(self, expression):
        answer = self.call(
            "Runtime.evaluate", expression=expression, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll({selector!r})].map(e => e.textContent)")

    def box(self, selector):
        return self.run(f"document.querySelector({selector!r}).getBoundingClientRect().toJSON()")

    def click(self, selector):
        box = self.box(selector)
        x, y = box["x"] + min(box["width"] / 2, 100), box["y"] + box["height"] / 2
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def press(self, key):
        code = {"End": 35, "ArrowDown": 40}[key]
        for kind in ("rawKeyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def set(self, selector, value):
        self.run(
            f"{{ const e = document.querySelector({selector!r}); e.value = {json.dumps(value)};"
            "e.dispatchEvent(new Event('input')); }"
        )

    def screenshot(self, selector="body"):
        """(height, width, 3) pixels of an element, once the page has drawn what it was asked."""
        self.run("typeof drawing === 'object' ? drawing : null")
        self.run("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        shot = base64.b64decode(self.call("Page.captureScreenshot")["data"])
        edges = [self.box(selector)[side] for side in ("left", "top", "right", "bottom")]
        return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB").crop(edges))

    def requests(self):
        """Every address that the page asked for, but those that hold their own content."""
        urls = [event["request"]["url"] for event in self.seen("Network.requestWillBeSent")]
        return [url for url in urls if not url.startswith(("data:", "blob:", "about:"))]

    def errors(self):
        """Exceptions, and whatever the page's content policy had to block."""
        logged = [event["entry"] for event in self.seen("Log.entryAdded")]
        return self.seen("Runtime.exceptionThrown") + [e for e in logged if e["level"] == "error"]
