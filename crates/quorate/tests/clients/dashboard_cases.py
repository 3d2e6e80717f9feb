"""Asserts what docs/dashboard.md promises, in headless Chromium.

Usage: dashboard_cases.py URL [SCREENSHOT_DIR]

URL is the gateway of a healthy four-node `quorate dev`. It must host a voting service `bank`, have
a certificate for `shop.test`, and have a recent event whose detail contains MARKUP. The cases run
in order on one page. They kill a copy and a node, and start the node again.
"""

import base64
import fcntl
import json
import os
import select
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

PATIENCE = 60.0
MARKUP = "<img src=x onerror=alert(1)>"
BANK = '[data-service="bank"]'
KEYS = {"Tab": 9, "Enter": 13, "ArrowLeft": 37}
FLAGS = [
    "--headless",
    "--no-sandbox",
    "--remote-debugging-pipe",
    "--hide-scrollbars",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-default-apps",
    "--disable-dev-shm-usage",
    "--disable-extensions",
    "--disable-gpu",
    "--disable-sync",
    # Whatever the switches above miss cannot find its server.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


class Page:
    """One tab, driven by the DevTools protocol: JSON messages that each end in a zero byte."""

    def __init__(self, commands: int, answers: int, url: str, screenshots: Path | None) -> None:
        self.commands, self.answers = commands, answers
        self.url, self.screenshots = url, screenshots
        self.unread = b""
        self.sent = 0
        self.requests: list[str] = []
        self.complaints: list[str] = []
        self.tab: dict[str, str] = {}
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self.tab = self.call("Target.attachToTarget", targetId=target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)

    def call(self, method: str, **params: object) -> Any:
        self.sent += 1
        message = {"id": self.sent, "method": method, "params": params, **self.tab}
        os.write(self.commands, json.dumps(message).encode() + b"\0")
        while (answer := self.receive()).get("id") != self.sent:
            self.note(answer.get("method"), answer.get("params"))
        assert "error" not in answer, f"{method}: {answer['error']}"
        return answer["result"]

    def receive(self) -> Any:
        while b"\0" not in self.unread:
            assert select.select([self.answers], [], [], PATIENCE)[0], "Chromium does not answer"
            data = os.read(self.answers, 1 << 20)
            assert data, "Chromium has ended"
            self.unread += data
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)

    def note(self, event: str | None, params: Any) -> None:
        assert event != "Page.javascriptDialogOpening", f"a script ran: {params}"
        if event == "Network.requestWillBeSent":
            self.requests.append(params["request"]["url"])
        elif event in ("Runtime.exceptionThrown", "Runtime.consoleAPICalled"):
            self.complaints.append(json.dumps(params))
        # Failed requests and violations of the content security policy are logged here.
        elif event == "Log.entryAdded" and params["entry"]["level"] == "error":
            self.complaints.append(f"{params['entry']['text']} {params['entry'].get('url', '')}")

    def value(self, script: str) -> Any:
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, f"{script}: {answer['exceptionDetails']}"
        return answer["result"].get("value")

    def each(self, selector: str, expression: str) -> list[Any]:
        """The expression's value for each visible element `e` that matches."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return list(self.value(f"{found}.filter(e => e.checkVisibility()).map(e => {expression})"))

    def text(self, selector: str) -> str:
        return "\n".join(self.each(selector, "e.innerText"))

    def until(self, what: str, condition: Callable[[], object]) -> None:
        end = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < end, f"no {what}; the page says:\n{self.text('body')}"
            time.sleep(0.1)

    def shows(self, selector: str, words: str) -> None:
        self.until(f"{words!r} in {selector}", lambda: words in self.text(selector))

    def refreshes(self) -> None:
        """Polls do not overlap, so when the second begins the first has been drawn."""
        start = len(self.requests)

        def polled() -> bool:
            self.value("0")
            return sum(url.endswith("/v1/status") for url in self.requests[start:]) >= 2

        self.until("refresh", polled)

    def load(self) -> None:
        self.value("window.old = true")
        self.call("Page.navigate", url=self.url)
        self.until("new page", lambda: not self.value("window.old"))
        self.shows("#freshness", "Live")

    def click(self, selector: str) -> None:
        centre = "(e.scrollIntoView({block: 'center'}), e.getBoundingClientRect().toJSON())"
        self.until(selector, lambda: self.each(selector, "1"))
        (box,) = self.each(selector, centre)
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    def press(self, key: str) -> None:
        event = {"key": key, "code": key, "windowsVirtualKeyCode": KEYS[key]}
        text = "\r" if key == "Enter" else ""
        self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
        self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def fill(self, selector: str, text: str) -> None:
        self.each(selector, "(e.focus(), e.select())")
        self.call("Input.insertText", text=text)

    def focused(self) -> object:
        return self.value("document.activeElement.getAttribute('aria-label')")

    def tab_to(self, label: str) -> None:
        for _ in range(200):
            if self.focused() == label:
                return
            self.press("Tab")
        raise AssertionError(f"the keyboard does not reach {label!r}")

    def resize(self, width: int, height: int) -> None:
        size = {"width": width, "height": height}
        self.call("Emulation.setDeviceMetricsOverride", deviceScaleFactor=1, mobile=False, **size)

    def prefer(self, scheme: str) -> None:
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)

    def set_offline(self, offline: bool) -> None:
        speed = {"latency": 0, "downloadThroughput": -1, "uploadThroughput": -1}
        self.call("Network.emulateNetworkConditions", offline=offline, **speed)

    def screenshot(self, name: str) -> None:
        if self.screenshots:
            self.value("scrollTo(0, 0)")
            image = self.call("Page.captureScreenshot", captureBeyondViewport=True)["data"]
            self.screenshots.mkdir(parents=True, exist_ok=True)
            (self.screenshots / f"{name}.png").write_bytes(base64.b64decode(image))


@contextmanager
def browser(url: str, screenshots: Path | None) -> Iterator[Page]:
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not installed"
    (its_input, commands), (answers, its_output) = os.pipe(), os.pipe()
    # Chromium wants its ends as 3 and 4. Moved out of the way first, neither overwrites the other.
    ends = [fcntl.fcntl(end, fcntl.F_DUPFD_CLOEXEC, 10) for end in (its_input, its_output)]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        log = Path(profile) / "stderr"
        pid = os.posix_spawn(
            chromium,
            [chromium, *FLAGS, f"--user-data-dir={profile}", "about:blank"],
            {**os.environ, "HOME": profile},
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 2, str(log), os.O_WRONLY | os.O_CREAT, 0o600),
                (os.POSIX_SPAWN_DUP2, ends[0], 3),
                (os.POSIX_SPAWN_DUP2, ends[1], 4),
            ],
            setpgroup=0,
        )
        for end in (its_input, its_output, *ends):
            os.close(end)
        try:
            yield Page(commands, answers, url, screenshots)
        except AssertionError:
            print(f"Chromium's last words:\n{log.read_text(errors='replace')[-1000:]}", flush=True)
            raise
        finally:
            # It ends when the pipe closes, and the far end closes when it has.
            os.close(commands)
            while select.select([answers], [], [], 5)[0] and os.read(answers, 1 << 20):
                pass
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            os.close(answers)


CASES: list[Callable[[Page], None]] = []


def case(function: Callable[[Page], None]) -> Callable[[Page], None]:
    CASES.append(function)
    return function


def equal(got: object, expected: object) -> None:
    assert got == expected, f"expected {expected!r:.500}, got {got!r:.2000}"


def healthy(page: Page) -> None:
    page.shows("#health", "Healthy")
    page.shows("#margin", "1")
    page.until("four nodes up", lambda: page.text(".node .badge").split() == ["Up"] * 4)
    page.shows(f"{BANK} h3 .badge", "Protected")


def open_bank(page: Page) -> None:
    if page.each(f'{BANK} [aria-expanded="false"]', "1"):
        page.click(f"{BANK} h3 button")


def is_dark(page: Page) -> bool:
    colour = page.value("getComputedStyle(document.body).backgroundColor")
    return max(map(int, colour.removeprefix("rgb(").removesuffix(")").split(","))) < 128


@case
def it_is_healthy_at_first(page: Page) -> None:
    healthy(page)
    page.until("one leader", lambda: page.text(".node").count("Leader") == 1)
    equal(page.value("document.title"), "Healthy · Quorate")
    equal(page.text("#stale"), "")
    page.screenshot("healthy")


@case
def markup_stays_text(page: Page) -> None:
    page.shows("#event-list", MARKUP)
    equal(page.value("document.querySelectorAll('main img, [onerror]').length"), 0)


@case
def events_and_services_are_filtered(page: Page) -> None:
    page.fill("#event-filter", "ONERROR")
    equal(set(page.each("#event-list li", "e.innerText.includes('onerror')")), {True})
    page.fill("#event-filter", "no-such-event")
    page.shows("#event-list", "No event matches")
    page.fill("#event-filter", "")
    page.fill("#service-filter", "no-such-service")
    page.shows("#service-list", "No service matches")
    page.fill("#service-filter", "")
    page.shows("#service-list", "bank")


@case
def certificates_are_searched(page: Page) -> None:
    page.shows("#certificate-list", "shop.test")
    page.fill("#certificate-search", f"{MARKUP}&limit=0")
    page.shows("#certificate-list", f"No certificate matches “{MARKUP}&limit=0”")
    page.fill("#certificate-search", "shop")
    page.shows("#certificate-list", "shop.test")
    equal(set(page.each("#certificate-list tbody tr", "e.innerText.includes('shop')")), {True})
    page.fill("#certificate-search", "")


@case
def focus_and_selection_outlive_a_refresh(page: Page) -> None:
    page.tab_to("Drain node 2")
    page.each('[data-node="3"] h3', "getSelection().selectAllChildren(e)")
    page.refreshes()
    equal(page.focused(), "Drain node 2")
    equal(page.value("getSelection().toString().trim()"), "Node 3")
    page.value("getSelection().removeAllRanges()")


@case
def the_plots_are_read_by_keyboard(page: Page) -> None:
    page.until("plots", lambda: len(page.each(".plot", "1")) == 2)
    page.tab_to("Latency")
    page.shows(".plot figcaption", "latest")
    page.press("ArrowLeft")
    assert "latest" not in page.text(".plot figcaption")
    page.press("Tab")
    page.shows(".plot figcaption", "latest")


@case
def a_killed_copy_is_reported_and_replaced(page: Page) -> None:
    def processes() -> list[str]:
        return page.text(f'{BANK} td[data-label="Process"]').split()

    open_bank(page)
    page.until("copies", lambda: processes() and all(map(str.isdigit, processes())))
    before = processes()
    node = page.each(f'{BANK} td[data-label="Copy on"]', "e.innerText")[0].lower()
    newest = max(page.each("#event-list li", "Number(e.dataset.number)"))
    page.click(f'[aria-label="Kill the copy of bank on {node}"]')

    def reported() -> bool:
        report = f"e.dataset.number > {newest} && e.innerText.includes('bank on {node}')"
        return any(page.each('#event-list [data-kind="exited"]', report))

    def replaced() -> bool:
        serving = page.text(f'{BANK} [aria-label="Copies"]').count("Serving")
        return before[0] not in processes() and serving == len(before)

    page.until("report of the exit", reported)
    page.until("new copy", replaced)
    healthy(page)


@case
def the_leader_is_killed_and_started_by_keyboard(page: Page) -> None:
    (node,) = page.each(".node:has(.tag.accent)", "e.dataset.node")
    page.tab_to(f"Kill node {node}")
    page.press("Enter")
    page.shows("#health", "Degraded")
    page.shows("#margin", "0")
    page.shows(f'[data-node="{node}"] .badge', "Down")
    page.until("advice", lambda: f"node {node}" in page.text("#advice li").lower())
    page.until("new leader", lambda: page.text(f'.node:not([data-node="{node}"]) .tag.accent'))
    page.screenshot("degraded")

    # The focus has stayed on the button, which now does the opposite.
    equal(page.focused(), f"Start node {node}")
    page.press("Enter")
    healthy(page)


@case
def it_fits_a_phone(page: Page) -> None:
    open_bank(page)
    page.resize(360, 740)
    # A card that clips or scrolls would hide its overflow from the page, so each is asked too.
    too_wide = "e.scrollWidth > e.clientWidth && `${e.tagName} ${e.id} ${e.className}`"
    equal([name for name in page.each("html, .card", too_wide) if name], [])
    page.screenshot("phone")
    page.resize(1280, 900)


@case
def the_theme_follows_the_system_until_one_is_chosen(page: Page) -> None:
    assert not is_dark(page)
    page.prefer("dark")
    page.until("dark theme", lambda: is_dark(page))
    page.screenshot("dark")
    page.prefer("light")
    page.shows("#theme", "Dark")
    page.click("#theme")
    page.until("dark theme", lambda: is_dark(page))
    page.load()
    assert is_dark(page)
    page.click("#theme")
    page.until("light theme", lambda: not is_dark(page))


@case
def nothing_has_gone_wrong_in_the_browser(page: Page) -> None:
    equal(page.complaints, [])


@case
def it_says_when_it_is_stale(page: Page) -> None:
    healthy(page)
    page.set_offline(True)
    page.shows("#stale", "This page is stale")
    page.shows("#summary", "Last known health")
    page.shows("#services", "Last known")
    page.shows("#services", "bank")
    equal(page.value("document.title"), "Stale · Quorate")
    notice = page.text("#stale strong")
    page.until("growing age", lambda: page.text("#stale strong") != notice)
    page.screenshot("stale")
    page.set_offline(False)
    page.shows("#freshness", "Live")
    equal(page.text("#stale"), "")
    equal([text for text in page.complaints if "ERR_INTERNET_DISCONNECTED" not in text], [])


@case
def it_has_asked_only_its_own_origin(page: Page) -> None:
    equal({urlsplit(url)[:2] for url in page.requests}, {urlsplit(page.url)[:2]})


def main() -> None:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with browser(sys.argv[1], Path(sys.argv[2]) if sys.argv[2:] else None) as page:
        page.resize(1280, 900)
        page.prefer("light")
        page.load()
        for run in CASES:
            print(run.__name__, flush=True)
            run(page)
    print(f"all {len(CASES)} cases passed")


if __name__ == "__main__":
    main()
