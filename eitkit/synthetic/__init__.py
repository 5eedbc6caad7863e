"""Phantoms, noise, and readings without the inverse crime."""

from eitkit.synthetic.breathing import BreathingChest
from eitkit.synthetic.families import random_phantom
from eitkit.synthetic.noise import Noise
from eitkit.synthetic.phantoms import Cone, Phantom, RandomField
from eitkit.synthetic.shapes import Ball, Crescent, Cylinder, Disk, Ellipse, Polygon, Shape
from eitkit.synthetic.simulation import InverseCrimeWarning, measure, simulate

__all__ = [
    "Ball",
    "BreathingChest",
    "Cone",
    "Crescent",
    "Cylinder",
    "Disk",
    "Ellipse",
    "InverseCrimeWarning",
    "Noise",
    "Phantom",
    "Polygon",
    "RandomField",
    "Shape",
    "measure",
    "random_phantom",
    "simulate",
]
