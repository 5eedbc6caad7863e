"""Find the pulse in a recording's images, and part its signal from that of the breathing.

The heartbeat is often weaker than the harmonics of the breathing, but it has another pattern. So
whatever follows the global curve is taken out of every pixel, and the spectrum of the rest is
searched.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import fft, signal

from eitkit.common.arrays import Array
from eitkit.imaging.temporal import Components
from eitkit.lungs.breaths import Cycles

SLOWEST, FASTEST = 40 / 60, 220 / 60
"""The range of pulses that is searched, in Hz."""

# In seconds: a pulse is found for each _STRETCH of the recording, from Welch's spectrum with
# segments of the length _SEGMENT. A recording under _SHORTEST holds too few beats.
_STRETCH, _SEGMENT, _SHORTEST = 120.0, 30.0, 8.0
_MARGIN = 5.0  # seconds on either side of a stretch, in which the filter settles
_COMPONENTS = 24  # the heart is among the largest

# A peak must exceed the spectrum's median within the factor _NEIGHBOURHOOD of its frequency, by
# _SCATTERS times the scatter of the log spectrum about that median. The ratio that this requires is
# kept within _ABOVE_NEIGHBOURS.
_NEIGHBOURHOOD, _SCATTERS, _ABOVE_NEIGHBOURS = 1.35, 3.5, (2.5, 10.0)
_JOLT = 1.5  # times the upper quartile of the steps between frames; a larger one is a movement
_FAINTEST = 1e-6  # of the breathing's power; less is round-off
_AT_HARMONIC = 0.02  # as a share of the frequency; breaths are never quite regular
_APART = 0.15  # the share by which a pulse must differ from the breathing's own frequency
# A peak at a harmonic is the heart's if it is so many times as strong as the harmonics beside it,
# and this share of it lies outside the pixels that breathe by over a share of the most.
_ABOVE_HARMONICS, _OUTSIDE_LUNGS, _BREATHING = 4.0, 0.3, 0.4
_HALF_RATE = 0.25  # a peak at half the frequency with this share of the power is the pulse itself
_NOTCH, _NOTCHED_HARMONICS = 0.1, 3  # each band's half width, as a share of the pulse


def resolves(frame_rate: float, pulse: float) -> bool:
    """Return whether a line at this frequency cannot be the alias of another possible pulse."""
    return pulse < frame_rate / 2 and frame_rate - pulse >= FASTEST


def separate(
    raw: Components, smooth: Components, frame_rate: float, cycles: Cycles
) -> tuple[float | None, Components, Components]:
    """Return the median pulse in Hz, the images without the heartbeat, and the heartbeat alone.

    Args:
        raw, smooth: The images before and after the temporal prior.
        cycles: The breaths, as found with the heartbeat still in.
    """
    count, margin = len(raw.curves), round(_MARGIN * frame_rate)
    stops = np.linspace(0, count, 2 + int(count / frame_rate / _STRETCH)).astype(int)
    cardiac, pulses = np.zeros_like(smooth.curves), []
    for start, stop in pairwise(stops):
        own = np.flatnonzero((cycles.peaks >= start) & (cycles.peaks < stop))
        period = None if own.size < 2 else _within(cycles, own).period
        breathing = None if period is None else frame_rate / period
        if pulse := _pulse(replace(raw, curves=raw.curves[start:stop]), frame_rate, breathing):
            first = max(start - margin, 0)
            beats = _beats(smooth.curves[first : stop + margin], frame_rate, pulse, breathing)
            cardiac[start:stop] = beats[start - first : stop - first]
            pulses.append(pulse)
    return float(np.median(pulses)) if pulses else None, *_parts(smooth, cardiac)


def parted(
    images: Components, frame_rate: float, pulse: float | None
) -> tuple[Components, Components]:
    """Return images that show no breathing without a known pulse, and its heartbeat alone."""
    curves = images.curves
    return _parts(images, 0 * curves if pulse is None else _beats(curves, frame_rate, pulse, None))


def _parts(images: Components, cardiac: Array) -> tuple[Components, Components]:
    heartbeat = replace(images, curves=cardiac, mean=0 * images.mean)
    return replace(images, curves=images.curves - cardiac), heartbeat


def _within(cycles: Cycles, own: Array) -> Cycles:
    return replace(cycles, peaks=cycles.peaks[own], valleys=cycles.valleys[own[0] : own[-1] + 2])


def _pulse(images: Components, frame_rate: float, breathing: float | None) -> float | None:
    """Return the frequency of the strongest line that is not the breathing's, if there is one."""
    curves, patterns = images.curves[:, :_COMPONENTS], images.patterns[:_COMPONENTS]
    if len(curves) < _SHORTEST * frame_rate or not resolves(frame_rate, SLOWEST):
        return None
    segment = min(len(curves), round(_SEGMENT * frame_rate))

    def spectrum(values: Array) -> Array:
        power = signal.welch(values, nperseg=segment, nfft=4 * segment, detrend="linear", axis=0)[1]
        return power.sum(axis=1)

    # With its slope and its square, the global curve also covers delays and a lung's stiffening.
    level = curves[:, 0] - curves[:, 0].mean()
    level /= level.std() or 1
    follows = [level**0] if breathing is None else [level**0, level, np.gradient(level), level**2]
    columns = np.column_stack(follows)
    amounts = np.linalg.lstsq(columns, curves, rcond=None)[0]
    frequencies = fft.rfftfreq(4 * segment, 1 / frame_rate)
    whole, rest = spectrum(curves), spectrum(_without_movements(curves - columns @ amounts))
    lines = _lines(frequencies, rest + _FAINTEST * whole.max())

    if breathing is not None:
        sizes = np.abs(amounts[1] @ patterns)
        # A root of their Gram matrix gives the power in those pixels from a few curves.
        beside = patterns[:, sizes < _BREATHING * sizes.max()]
        squares, vectors = np.linalg.eigh(beside @ beside.T)
        outside = spectrum(curves @ vectors * np.sqrt(np.abs(squares)))

        def is_the_hearts(line: int) -> bool:
            found, order = frequencies[line], max(1, round(frequencies[line] / breathing))
            if abs(found / breathing - 1) < _APART:
                return False
            if abs(found - order * breathing) > _AT_HARMONIC * found + frame_rate / segment / 2:
                return True
            others = [k * found / order for k in (order - 1, order + 1) if k > 1]
            stronger = rest[line] > _ABOVE_HARMONICS * np.interp(others, frequencies, rest).max()
            return bool(stronger and outside[line] > _OUTSIDE_LUNGS * whole[line])

        lines = {line: power for line, power in lines.items() if is_the_hearts(line)}
    if not lines:
        return None
    best = max(lines, key=lines.__getitem__)
    halves = [k for k in lines if abs(2 * k / best - 1) < 2 * _AT_HARMONIC]
    best = next((k for k in halves if lines[k] > _HALF_RATE * lines[best]), best)
    return float(frequencies[best]) if resolves(frame_rate, frequencies[best]) else None


def _without_movements(curves: Array) -> Array:
    """Return the curves with their largest steps cut down, which would spread over the spectrum."""
    steps = np.diff(curves, axis=0, prepend=curves[:1])
    sizes = np.linalg.norm(steps, axis=1, keepdims=True)
    largest = _JOLT * np.quantile(sizes, 0.75)
    return np.cumsum(steps * largest / np.maximum(sizes, largest or 1), axis=0)


def _lines(frequencies: Array, power: Array) -> dict[int, float]:
    """Return the places of the peaks that stand out, and their power above their neighbourhood."""
    possible = np.flatnonzero((frequencies >= SLOWEST) & (frequencies <= FASTEST))
    if not power[possible].all():
        return {}
    floor = np.array(
        [np.median(power[int(k / _NEIGHBOURHOOD) : int(k * _NEIGHBOURHOOD) + 1]) for k in possible]
    )
    excess = np.log(power[possible] / floor)
    scatter = 1.48 * np.median(np.abs(excess))  # the standard deviation, were they Gaussian
    clear = excess > np.clip(_SCATTERS * scatter, *np.log(_ABOVE_NEIGHBOURS))
    clear &= np.isin(possible, signal.find_peaks(power)[0])
    return dict(zip(possible[clear].tolist(), (power[possible] - floor)[clear], strict=True))


def _beats(curves: Array, frame_rate: float, pulse: float, breathing: float | None) -> Array:
    """Return the bands of the curves about the pulse and its harmonics."""
    frequencies = np.arange(len(curves)) * frame_rate / (2 * len(curves))

    def band(centre: float, half_width: float) -> Array:
        return np.exp2(-(((frequencies - centre) / half_width) ** 4))

    centres = pulse * np.arange(1, _NOTCHED_HARMONICS + 1)
    gains = np.sum([band(centre, _NOTCH * pulse) for centre in centres], axis=0)
    # The breathing keeps its own harmonics, except one that is the pulse's too.
    for harmonic in np.arange(breathing, centres[-1] + pulse, breathing) if breathing else ():
        room = np.abs(centres - harmonic).min() * 2 / 3
        if harmonic == breathing:  # an oscillator may run at a harmonic of the pulse
            gains *= 1 - band(harmonic, _NOTCH * min(pulse, harmonic))
        elif room > 2 * frequencies[1]:
            gains *= 1 - band(harmonic, min(room, _AT_HARMONIC * harmonic))
    return fft.idct(gains[:, None] * fft.dct(curves, axis=0), axis=0)
