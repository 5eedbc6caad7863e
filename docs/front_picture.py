"""Draw the README's picture from public measurements: `python docs/front_picture.py DATA_FOLDER`.

It needs the extra "test", and Chromium on the PATH to photograph the lung report.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import eitkit as ek
from eitkit.cli import main

HEIGHT = 560  # pixels


def tank(data, folder):
    files = (data / "kit4" / f"datamat_{name}.mat" for name in ("5_2", "1_0"))
    model, readings, reference = ek.io.read_setup("kit4").load(*files)
    figure, (ax,) = ek.plot.panels(1, 1, (3.9, 3.3))
    ek.reconstruct(model, readings, reference=reference).plot(ax=ax, title="a real tank")
    figure.savefig(folder / "tank.png", dpi=200)
    return Image.open(folder / "tank.png")


def pail(data, folder):
    file = data / "ottawa-pail" / "avgdata_ph2t1.mat"
    main(["reconstruct", str(file), "--setup=pail-zigzag", "--variable=vvAvg1", f"--out={folder}"])
    figure = ek.Image.load(folder / "avgdata_ph2t1.npz").plot()
    (surfaces,) = (ax for ax in figure.axes if ax.name == "3d")
    surfaces.set_title("a real pail with a golf ball")
    figure.draw_without_rendering()
    box = surfaces.get_tightbbox().transformed(figure.dpi_scale_trans.inverted()).padded(0.15)
    figure.savefig(folder / "pail.png", dpi=200, bbox_inches=box)
    return Image.open(folder / "pail.png")


def report(data, folder):
    file = data / "neonate" / "P04P-1016.get"
    main(["lungs", str(file), "--setup=chest-neonate", "--frame-rate=13", f"--out={folder}"])
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 900, "height": 920}, device_scale_factor=2)
        page.goto((folder / "P04P-1016.html").as_uri())
        page.screenshot(path=folder / "report.png")
    return Image.open(folder / "report.png")


def scaled(picture, height):
    width = round(picture.width * height / picture.height)
    return picture.convert("RGB").resize((width, height), Image.LANCZOS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        parts = [
            scaled(part(Path(sys.argv[1]), Path(name)), HEIGHT) for part in (tank, pail, report)
        ]
    whole, left = Image.new("RGB", (sum(part.width for part in parts), HEIGHT)), 0
    for part in parts:
        whole.paste(part, (left, 0))
        left += part.width
    whole.save(Path(__file__).with_name("front.png"), optimize=True)
