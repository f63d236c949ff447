"""Headless Chromium, driven through chromedriver's WebDriver protocol."""

import asyncio
import base64
import os
import re
import shutil
import signal
import time
from contextlib import asynccontextmanager, suppress

import aiohttp

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),  # as root it starts no other way
]


class Browser:
    def __init__(self, http, url):
        self._http = http
        self._url = url

    async def send(self, command, **body):
        async with self._http.post(f"{self._url}/{command}", json=body) as response:
            value = (await response.json())["value"]
            assert response.ok, value["message"]
            return value

    async def start(self, chromium, profile):
        options = {"binary": chromium, "args": [*FLAGS, f"--user-data-dir={profile}"]}
        wanted = {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "SEVERE"}}
        session = await self.send("session", capabilities={"alwaysMatch": wanted})
        self._url += f"/session/{session['sessionId']}"

    async def open(self, url):
        await self.send("url", url=url)

    async def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
        await self.send("goog/cdp/execute", cmd="Emulation.setDeviceMetricsOverride", params=size)

    async def evaluate(self, expression, *arguments):
        return await self.send("execute/sync", script=f"return {expression}", args=arguments)

    async def sees(self, selector, text="", timeout=30):
        """Wait until an element that matches `selector` is displayed and holds `text`."""
        script = (
            "[...document.querySelectorAll(arguments[0])]"
            ".filter((one) => one.checkVisibility()).map((one) => one.textContent)"
        )
        deadline = time.monotonic() + timeout
        while True:
            texts = await self.evaluate(script, selector)
            if any(text in one for one in texts):
                return
            assert time.monotonic() < deadline, f"{selector} shows {texts}, not {text!r}"
            await asyncio.sleep(0.05)

    async def click(self, selector):
        await self.send(f"element/{await self._find(selector)}/click")

    async def type(self, selector, text):
        await self.send(f"element/{await self._find(selector)}/value", text=text)

    async def errors(self):
        """Uncaught exceptions, failed requests and breaches of the content security policy."""
        return [entry["message"] for entry in await self.send("se/log", type="browser")]

    async def screenshot(self):
        shot = await self.send("goog/cdp/execute", cmd="Page.captureScreenshot", params={})
        return base64.b64decode(shot["data"])

    async def _find(self, selector):
        await self.sees(selector)
        (element,) = (await self.send("element", using="css selector", value=selector)).values()
        return element


@asynccontextmanager
async def browser(folder):
    chromium, chromedriver = shutil.which("chromium"), shutil.which("chromedriver")
    assert chromium and chromedriver, "install Debian's packages chromium and chromium-driver"
    process = await asyncio.create_subprocess_exec(
        chromedriver, "--port=0", stdout=asyncio.subprocess.PIPE, start_new_session=True
    )
    try:
        async with asyncio.timeout(60):
            await process.stdout.readuntil(b"started successfully")
            port = int(re.search(rb"\d+", await process.stdout.readline())[0])
        async with aiohttp.ClientSession() as http:
            driver = Browser(http, f"http://127.0.0.1:{port}")
            await driver.start(chromium, folder / "chromium")
            yield driver
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # the browser is in the driver's group
        await process.wait()
