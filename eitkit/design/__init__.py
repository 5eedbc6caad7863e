"""Designing an experiment: what a model can see, and which drives and readings see most."""

from eitkit.design.currents import BestCurrents, best_currents, distinguishability
from eitkit.design.maps import resolution, sensitivity, smallest_object
from eitkit.design.merit import MeritMap, figures_of_merit
from eitkit.design.selection import choose_readings

__all__ = [
    "BestCurrents",
    "MeritMap",
    "best_currents",
    "choose_readings",
    "distinguishability",
    "figures_of_merit",
    "resolution",
    "sensitivity",
    "smallest_object",
]
