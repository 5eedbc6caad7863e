"""What a column's heading means."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_ALIASES = {
    "a": "a|source|src|i\\+|c1|c\\+|inj\\+|drive\\+|(electrode|elec|el)a",
    "b": "b|sink|i-|c2|c-|inj-|drive-|(electrode|elec|el)b",
    "m": "m|[vu]\\+|p1|p\\+|meas\\+|sense\\+|(electrode|elec|el)m",
    "n": "n|[vu]-|p2|p-|meas-|sense-|(electrode|elec|el)n",
    "voltage": "[vu](mn|r|re|real)?|volt(s|ages?)?(re|real)?|potential|readings?|values?|"
    "re(al)?(part|v|u|voltage)?|spannung",
    "magnitude": "magnitude|mag|amplitude|abs|modulus",
    "imaginary": "im(ag|aginary)?(part|v|u|voltage)?|quadrature|"
    "([vu]|voltage)(i|im|imag|imaginary)",
    "phase": "phase(angle)?|phi|φ|angle",
    "current": "i(ab)?|currents?|strom",
    "drive voltage": "(drive|driving|injection|source)(voltages?|[vu])|[vu](ab|drive)",
    "resistance": "r|z|resistance|impedance",
    "reference": "ref(erence)?(re|real|voltage)?",
    "reference imaginary": "ref(erence)?(im|imag|imaginary)",
    "frame": "frames?(no|number|index)?",
    "frequency": "f|freq|frequency",
    "ignore": "ignore|t|time(stamp)?|date|index|idx|id|no|nr|row|sample|unnamed0?",
}
_PREFIXES = {"": 1, "k": 1e3, "kilo": 1e3, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9}
_PREFIXES |= dict.fromkeys(["u", "μ", "micro"], 1e-6)
_BASES = {"V": "v|volts?", "A": "a|amps?|amperes?", "Ω": "ω|ohms?", "Hz": "hz"}
_ANGLES = {"deg": np.pi / 180, "degree": np.pi / 180, "degrees": np.pi / 180, "°": np.pi / 180}
_ANGLES |= {"rad": 1.0, "radian": 1.0, "radians": 1.0, "mrad": 1e-3}


class Column(NamedTuple):
    """A heading's role, which is empty if unknown, and the unit that it names."""

    role: str
    unit: str = ""

    @property
    def factor(self) -> float:
        """To SI units or radians."""
        if not self.unit:
            return 1.0
        expected = {"phase": ["rad"], "current": ["A"], "frequency": ["Hz"]}
        allowed = expected.get(self.role, ["V", "A", "Ω"])
        if (found := unit_of(self.unit)) is None or found[0] not in allowed:
            raise ValueError(
                f"The unit {self.unit!r} of the {self.role or 'readings'} is not one of {allowed}, "
                "with or without k, m, µ or n. Correct it."
            )
        return found[1]


def unit_of(text: str) -> tuple[str, float] | None:
    """Return the base unit and the factor to it. Case is ignored, so MV is a millivolt."""
    word = text.strip("()[] ").replace(" ", "").casefold()
    if word in _ANGLES:
        return "rad", _ANGLES[word]
    for base, pattern in _BASES.items():
        if (found := re.fullmatch(f"(.*?)({pattern})", word)) and found[1] in _PREFIXES:
            return base, 1e6 if (base, found[1]) == ("Hz", "m") else _PREFIXES[found[1]]
    return None


@lru_cache(4096)  # a wide table has the same, often empty, heading many times
def column(heading: str) -> Column:
    """Read headings such as "Voltage (mV)", "U [µV]", "I/mA" and "phase_deg"."""
    text = heading.strip().casefold()
    if role := _role(text):
        return Column(role)
    if found := re.fullmatch(r"(.*?)\s*[(\[]([^)\]]*)[)\]]", text):
        return Column(_role(found[1]), found[2].removeprefix("in ").strip())
    found = re.fullmatch(r"(.*?)(?: in |\s*[/_, -]\s*)([^/_, -]+)", text)
    return Column(_role(found[1]), found[2]) if found and unit_of(found[2]) else Column("")


def _role(name: str) -> str:
    word = re.sub(r"[\s_.:()#]|-(?=.)", "", name)
    return next((role for role, names in _ALIASES.items() if re.fullmatch(names, word)), "")
