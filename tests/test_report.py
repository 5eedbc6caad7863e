"""The lung report's three files, and the page in a browser."""

import csv
import json
import re
import shutil

import numpy as np
import pytest

import device_files
import eitkit as ek
from eitkit.cli import main
from eitkit.lungs import report
from eitkit.synthetic import BreathingChest

NAME = "<img src=x onerror=alert(1)> $title & ü"
EVENTS = {90: "=1+1", 180: "</script><b>PEEP, 10</b>"}


@pytest.fixture(scope="module")
def stem(tmp_path_factory):
    """Of the outputs for a Dräger file with a patient's name, events, and markup as its name."""
    folder, protocol = tmp_path_factory.mktemp("lungs"), ek.protocols.adjacent(16, rotating=True)
    chest = BreathingChest(ek.CEM(ek.meshes.chest(size=0.009), protocol, order=1), left_share=0.3)
    frames = np.abs(chest.readings(1 + np.arange(500) / 20, 0.002))
    (path := folder / f"{NAME}.eit").write_bytes(device_files.draeger(frames, events=EVENTS))
    assert main(["lungs", str(path), "--setup", "chest-adult", "--out", str(folder / "out")]) == 0
    return folder / "out" / NAME


@pytest.mark.slow
def test_the_json_and_the_table_of_breaths(stem):
    stored = json.loads(stem.with_suffix(".json").read_text("utf-8"))
    assert stored["breaths_per_minute"] == pytest.approx(15, rel=0.01)
    assert stored["left_share"] == pytest.approx(0.3, abs=0.05)
    assert (stored["findings"], stored["source"]) == ([], f"{NAME}.eit")
    assert stored["events"] == [{"time": k / 20, "text": text} for k, text in EVENTS.items()]
    with open(f"{stem}.breaths.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["events"] for row in rows[:3]] == ["'=1+1", EVENTS[180], ""]
    assert float(rows[0]["peak_s"]) == pytest.approx(4.6, abs=0.11)
    assert not any(b"Secret" in path.read_bytes() for path in stem.parent.iterdir())


def test_the_table_gives_each_share_under_its_own_name(stem):
    stored = json.loads(stem.with_suffix(".json").read_text("utf-8"))
    page = re.sub("<[^>]*>", "", stem.with_suffix(".html").read_text("utf-8"))

    def shares(name):
        return [int(n) / 100 for n in re.search(rf"{name}\s*([\d /]+)", page)[1].split("/")]

    assert shares("Right / left") == pytest.approx([0.7, 0.3], abs=0.055)
    front = stored["front_share"]
    assert shares("Front / back") == pytest.approx([front, 1 - front], abs=0.006)
    names = ["front right", "front left", "back right", "back left"]
    quadrants = [stored["quadrant_shares"][name] for name in names]
    assert shares("Quadrants") == pytest.approx(quadrants, abs=0.006)


def test_the_demo_finds_what_it_simulates(tmp_path):
    assert main(["lungs", "--demo", "--out", str(tmp_path)]) == 0
    stored = json.loads((tmp_path / "demo.json").read_text("utf-8"))
    found = [stored[key] for key in ("breaths_per_minute", "pulse_per_minute")]
    assert found == pytest.approx([15, 71], rel=0.01)
    assert (stored["left_share"], stored["front_share"]) == pytest.approx((0.4, 0.55), abs=0.04)


def test_a_long_recording_is_thinned_for_the_player(monkeypatch):
    images = np.sin(np.arange(9000) / 10)[:, None, None] * np.eye(200, dtype="f4")[:200, :3]
    monkeypatch.setattr(report, "_MOST_AMOUNTS", 4000)
    frames = report._frames(ek.lungs.analyse(images, 20))
    assert len(frames["amounts"]) * 3 / 4 / 2 <= 4000
    assert (frames["shape"][1], frames["seconds"]) == (67, 5 / 20)


@pytest.mark.slow
def test_the_page_in_a_browser(stem, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    address, requests, errors = stem.with_suffix(".html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        for event in ("pageerror", "dialog"):
            page.on(event, lambda error: errors.append(error))
        page.goto(address)
        assert page.inner_text("h1") == f"Lung report: {NAME}.eit"
        assert EVENTS[180] in page.inner_text("#curve")
        assert "no medical device" in page.inner_text("body")
        assert "15.0 per minute" in page.inner_text("#measures")
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 500)") == [True] * 6

        def reds(frame):
            """Of a pixel in each lung, the right one first: 247 without air, and less with it."""
            page.locator("#player input").fill(str(frame))
            pixel = "(canvas, x) => canvas.getContext('2d').getImageData(x, 15, 1, 1).data[0]"
            return [page.locator("canvas").evaluate(pixel, column) for column in (8, 24)]

        (right, left), empty = reds(92), reds(138)
        assert right + 50 < left < 200 and min(empty) > 230
        assert page.inner_text("#player output") == "6.90 s"
        page.click("#player button")
        page.wait_for_selector("#player output:not(:text('6.90 s'))")

        page.set_viewport_size({"width": 680, "height": 900})  # the printed width of A4
        page.emulate_media(media="print")
        assert page.evaluate("document.documentElement.scrollWidth") <= 680
        assert 1 <= page.pdf(path=tmp_path / "a.pdf").count(b"/Type /Page\n") <= 3
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert errors == []
