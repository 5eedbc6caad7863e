"""The measures of an analysis in words, for the report's table."""

from collections.abc import Iterable

from eitkit.lungs.analysis import Analysis

_UNKNOWN = "cannot be told"


def table(analysis: Analysis) -> list[tuple[str, str, str]]:
    """Return each measure's name, value and definition."""
    left, front, centre = analysis.left_share, analysis.front_share, analysis.centre_of_ventilation
    layers, quadrants = analysis.layer_shares, analysis.quadrant_shares
    regular = sum(breath.regular for breath in analysis.breaths)
    return [
        (
            "Breathing rate",
            _number(analysis.breaths_per_minute, "{:.1f} per minute"),
            "From the mean time between inspirations, apart from holds.",
        ),
        (
            "Pulse",
            _number(analysis.pulse_per_minute, "{:.0f} per minute"),
            "The strongest rhythm from 40 to 220 per minute that is not the breathing's. It needs "
            "at least 8 s, and about 5 frames per second.",
        ),
        (
            "Breaths",
            f"{len(analysis.breaths):,}, of which {regular:,} are regular",
            "A regular one has no hold, no unusual size and no step of the end-expiratory level. "
            "The tidal image is their mean change from the start to the end of inspiration.",
        ),
        (
            "Tidal change",
            _number(analysis.tidal_change, "{:.3g}"),
            "The tidal image's mean over the body.",
        ),
        (
            "Right / left",
            _shares(None if left is None else (1 - left, left)),
            "Shares of the tidal image within the lung region, which by default holds all that "
            "breathes, its mirror image, and the model's lungs. The sides are the subject's.",
        ),
        (
            "Front / back",
            _shares(None if front is None else (front, 1 - front)),
            "The same for the ventral and the dorsal half.",
        ),
        (
            "Layers",
            _shares(layers.values() if layers else None),
            "The same for four layers of equal height, from the front to the back.",
        ),
        (
            "Quadrants",
            _shares(quadrants.values() if quadrants else None),
            "Front right, front left, back right and back left.",
        ),
        (
            "Centre of ventilation",
            _shares(centre),
            "The centre of mass of the tidal image in the lung region, from the right side and "
            "from the front. 50 % is the middle of the chest.",
        ),
        (
            "Global inhomogeneity index",
            _number(analysis.global_inhomogeneity, "{:.2f}"),
            "In the lung region, the sum of the pixels' distances from their median, over the "
            "sum of the pixels.",
        ),
        (
            "Regional ventilation delay",
            _shares(None if (spread := analysis.delay_inhomogeneity) is None else [spread], 1),
            "A pixel's delay is the share of the inspiration until it has 40 % of its own change. "
            "This is its standard deviation over the pixels that breathe. It needs 4 frames per "
            "inspiration.",
        ),
        (
            "Pendelluft",
            _shares(None if analysis.pendelluft is None else [analysis.pendelluft], 1),
            "How much the sum of the pixels' own changes exceeds the change of their sum, as when "
            "air moves within the lungs.",
        ),
        (
            "Time constant",
            _number(analysis.time_constant, "{:.2f} s"),
            "The median over the pixels, of an exponential fit to the last three quarters of "
            "their expiration.",
        ),
        (
            "Silent spaces",
            _shares(analysis.silent_spaces.values() if analysis.silent_spaces else None),
            "The shares of the lung region with under a tenth of the largest change, before and "
            "behind the centre of ventilation.",
        ),
    ]


def _number(value: float | None, form: str) -> str:
    return _UNKNOWN if value is None else form.format(value)


def _shares(values: Iterable[float] | None, digits: int = 0) -> str:
    if values is None:
        return _UNKNOWN
    return " / ".join(f"{100 * value:.{digits}f}" for value in values) + "\xa0%"
