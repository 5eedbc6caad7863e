"""Write recordings in the byte layouts of docs/formats.md, independently of the readers."""

import struct

import numpy as np

PATIENT = "Secret Name"


def draeger(frames, rate=20, version=51, events=None, seconds=None, pressure=None):
    """(n, 208) magnitudes in volts. `events` gives texts by frame."""
    lines = ["*" * 31, "---Draeger EIT-Software V1.20---", f"Name : {PATIENT} Müller"]
    lines += [f"Framerate [Hz]:    {rate}"] * bool(rate) + ["Amplitude [uA]:    5000", ""]
    text = "\r\n".join(lines).encode("latin-1")
    parts, number, words = [struct.pack("<3i", version, len(text) + 4, 1557), text], 0, b""
    seconds = np.arange(len(frames)) / (rate or 25) if seconds is None else seconds
    for k, frame in enumerate(frames):
        record = bytearray(5495)
        struct.pack_into("<d", record, 0, (0.99999 + seconds[k] / 86_400) % 1)
        quadrature = -200 * frame
        struct.pack_into("<208d", record, 8, *(frame + 0.00019607 * quadrature) / 0.00098242)
        struct.pack_into("<208d", record, 2584, *quadrature)
        struct.pack_into("<f", record, 5161, -1000 if pressure is None else pressure[k])
        if k in (events or {}):
            number, words = number + 1, events[k].encode("latin-1")
        struct.pack_into("<i30s", record, 5425, number, words.ljust(30))
        parts.append(record[: 5495 if version == 51 else 5200])
    return b"".join(parts)


def sentec_header(version=4, rate=50.0, skip=4):
    header = bytearray(2264 if version == 3 else 2500)
    header[428:528] = PATIENT.encode("utf-16-le").ljust(100, b"\0")
    if version == 3:
        header[3] = 3
    else:
        struct.pack_into("<2i", header, 0, 4, len(header))
        struct.pack_into("<4fh2xh", header, 2428, rate, 3, 144, 1, skip, 32)
    return bytes(header)


def sentec_frames(frames, version=4, rate=50.0, first=0):
    """(n, 1024) complex readings in volts, from the frame number `first` on."""
    head = [("time", "<i8"), ("type", "<i4"), ("length", "<i4")]
    head = head if version == 4 else [("time", ">i8"), ("length", ">i4")]
    payload = [("before", "u1", 328), ("readings", "<i4", (1024, 2)), ("after", "u1", 20)]
    records = np.zeros(len(frames), head + payload)
    records["time"] = 1.7e12 + np.round(1000 * (first + np.arange(len(frames))) / rate)
    records["length"] = np.dtype(payload).itemsize
    counts = np.stack([frames.real, frames.imag], axis=-1) / 5.425e-12
    records["readings"] = np.clip(counts, -(2**31), 2**31 - 1).round()
    return records.tobytes()


def sentec_event(number):
    return struct.pack("<qiii4x", 0, 1, 8, number)
