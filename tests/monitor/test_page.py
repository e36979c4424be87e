"""The health page as a browser shows it. Each test leaves pictures in its `tmp_path`."""

import pytest

from dispersal.local.history import History
from dispersal.local.jobs import RunningJob
from tests.monitor import browser as driver
from tests.support.volumes import random_bytes
from tests.verify.harm import targets
from verify.check import verify

MARKUP = "<img src=x onerror=alert(1)><script>alert(1)<script>&amp;\"'"
PHONE, DESK = 360, 1000


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if driver.PROGRAM is None:
        pytest.skip("needs Chromium (Debian: apt install chromium)")
    with driver.chromium(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    """Opens the page at each width, and checks what must hold of every page."""

    def show(served):
        for width in PHONE, DESK:
            browser.visit(served.url, width)
            (tmp_path / f"{width}.png").write_bytes(browser.picture())
            assert browser.evaluate("document.documentElement.scrollWidth") <= width
            assert (browser.requested(), browser.complaints()) == ([served.url], [])
            assert browser.each("script, img, form, input, button, iframe") == []
        return browser

    return show


def bars(page, selector):
    """How full each is drawn, in percent."""
    share = "Math.round(100 * e.firstChild.offsetWidth / e.offsetWidth)"
    return page.each(f"{selector} .bar", share)


def test_healthy(serve, show):
    served = serve(mountpoint="/mnt/photos")
    served.monitor.hear(verify(served.volume, "full"), True)
    page = show(served)
    assert page.each("#state, #next") == ["healthy", "Next step: nothing to do."]
    assert page.each("#verdict") == ["The volume can lose 2 backends."]
    assert page.each(".backend .badge") == ["online"] * 6
    assert (bars(page, "#redundancy"), bars(page, "#checks")) == ([100, 0, 0], [100])
    assert page.each("#jobs, #files") == []


def test_degraded(serve, show):
    served = serve(mountpoint="/mnt/photos")
    served.unplug(2)
    History(served.volume.state.directory).went_away(2, "memory://2", "is offline")
    page = show(served)
    assert page.each("#state") == ["degraded"]
    assert page.each("#next code")[0].startswith("strewfs backend replace photos memory://2 NEW")
    assert page.each(".backend .badge") == [*["online"] * 2, "offline", *["online"] * 3]
    assert bars(page, "#redundancy") == [0, 100, 0]
    assert "Not every byte has been checked" in page.each("#checks")[0]
    assert "outage memory://2: is offline" in page.each("#history li")[0]


def test_rebuilding(serve, show):
    served = serve(mountpoint="/mnt/photos")
    served.unplug(2)
    with RunningJob(served.volume.state.directory, "rebuild") as progress:
        progress("rebuilding slot 2", 1 << 30, 4 << 30)
        page = show(served)
    assert "1.0 GiB of 4.0 GiB" in page.each("#jobs")[0]
    assert bars(page, "#jobs") == [25]
    assert "wait" in page.each("#next")[0]


def test_lost(serve, show):
    served = serve()
    served.unplug(0, 1, 2)
    page = show(served)
    assert page.each("#state") == ["lost"] and "can lose" not in page.each("#verdict")[0]
    assert page.each("#redundancy .margin span:first-child")[-1] == "cannot be read"
    assert bars(page, "#redundancy") == [0, 0, 0, 100]


def damaged(serve, **options):
    served = serve(files={f"/{MARKUP}": random_bytes(1100_000)}, **options)
    targets(served.cluster)[0].rot(0)
    served.monitor.hear(verify(served.volume, "full"), True)
    return served


def test_names_stay_text_however_long(serve, show):
    served = damaged(serve, name=MARKUP, mountpoint="/" + "m" * 200, show_files=True)
    directory = served.volume.state.directory
    History(directory).went_away(1, MARKUP + "u" * 200, MARKUP)
    with RunningJob(directory, "scrub") as progress:
        progress(MARKUP, 0, 0)
        page = show(served)
    assert page.evaluate("document.title") == f"{MARKUP}: degraded"
    assert page.each("#files li") == [f"/{MARKUP}"]
    for part in "h1", "#jobs", "#history":
        assert MARKUP in page.each(part)[0]


def test_files_are_counted_and_not_named_unless_the_operator_asks(serve):
    served = damaged(serve)
    assert "At risk: 1" in served.get()
    for path in "", "?show_files=1", "metrics":
        assert "onerror" not in served.get(path)
