"""An hour's lung report, and what the temporal prior gains, for docs/lungs.md."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import eitkit as ek
from common import isolated, report, timed
from eitkit.cli import main
from eitkit.synthetic import BreathingChest

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import device_files

RATE, MINUTES = 50, 60


def models(protocol):
    """The adult's model that images, and a finer one that makes the readings."""
    model = ek.io.read_setup("chest-adult").model(ek.io.Measurement(np.empty(0), protocol))
    return model, model.replace(mesh=ek.meshes.chest("adult", protocol.n_electrodes, size=0.008))


def write_hour(path, loose):
    """A Sentec file, in which one electrode reads noise for five minutes if it is `loose`."""
    protocol = ek.protocols.skip(32, 4, 3e-4, include_driven=True)
    chest, rng = BreathingChest(models(protocol)[1]), np.random.default_rng(0)
    with open(path, "wb") as file:
        file.write(device_files.sentec_header(rate=RATE))
        for minute in range(MINUTES):
            numbers = minute * 60 * RATE + np.arange(60 * RATE)
            frames = chest.readings(numbers / RATE, 0.002, minute)
            if loose and 20 <= minute < 25:
                bad = protocol.involves(9)
                frames[:, bad] *= rng.normal(1, 0.3, frames[:, bad].shape)
            file.write(device_files.sentec_frames(frames * np.exp(0.3j), 4, RATE, numbers[0]))


def hour(path):
    flags = ["--setup", "chest-adult", "--out", str(path.parent)]
    return timed(lambda: main(["lungs", str(path), *flags]))[0]


def hours():
    for name, loose in [("Sound", False), ("An electrode is noisy for five minutes", True)]:
        with tempfile.TemporaryDirectory() as folder:
            write_hour(path := Path(folder) / "hour.eit", loose)
            seconds, peak = isolated(hour, path)
            found = json.loads(path.with_suffix(".json").read_text("utf-8"))
            size = path.with_suffix(".html").stat().st_size / 1e6
            yield [
                name,
                seconds,
                peak,
                size,
                found["breaths_per_minute"],
                found["pulse_per_minute"],
            ]


def gains():
    """The noise in the images, as a share of their change, without the prior and with it."""
    model, fine = models(ek.protocols.adjacent(16))
    options = ek.io.read_setup("chest-adult").tables["reconstruction"] | {"screen": False}
    for name, breaths, rate in [
        ("15 per minute", 15, 50),
        ("The same", 15, 13),
        ("10 Hz", 600, 44),
    ]:
        chest, times = BreathingChest(fine, breaths), np.arange(60 * rate) / rate
        linear = ek.Reconstructor(model, chest.readings(times).mean(axis=0), **options)
        clean, row = linear(chest.readings(times), 32), [name, rate]
        for noise in (0.001, 0.01):
            noisy = linear(chest.readings(times, noise), 32)
            before, after = (
                100 * np.sqrt(np.nansum((images - clean) ** 2) / np.nansum(clean**2))
                for images in (noisy, ek.imaging.smooth_in_time(noisy))
            )
            row.append(f"{before:.1f} → {after:.1f}")
        yield row


if __name__ == "__main__":
    header = ["Breathing", "Frames per second", "Error % at 0.1 % noise", "At 1 %"]
    report("The temporal prior", header, gains())
    header = ["Recording", "Seconds", "Peak, GB", "Report, MB", "Breaths per minute", "Pulse"]
    report("An hour at 50 frames per second from 32 electrodes", header, hours())
