"""Phantoms, noise, and readings without the inverse crime."""

from eitkit.synthetic.breathing import BreathingChest
from eitkit.synthetic.crime import InverseCrimeWarning
from eitkit.synthetic.families import random_phantom
from eitkit.synthetic.moving import MovingPhantom
from eitkit.synthetic.noise import Noise
from eitkit.synthetic.phantoms import Cone, Phantom, RandomField
from eitkit.synthetic.pictures import Mask, from_labels, from_picture
from eitkit.synthetic.shapes import Ball, Crescent, Cylinder, Disk, Ellipse, Polygon, Shape
from eitkit.synthetic.simulation import SimulationWarning, measure, simulate, simulation_error
from eitkit.synthetic.solids import Box, Crack, Ellipsoid, Rod

__all__ = [
    "Ball",
    "Box",
    "BreathingChest",
    "Cone",
    "Crack",
    "Crescent",
    "Cylinder",
    "Disk",
    "Ellipse",
    "Ellipsoid",
    "InverseCrimeWarning",
    "Mask",
    "MovingPhantom",
    "Noise",
    "Phantom",
    "Polygon",
    "RandomField",
    "Rod",
    "Shape",
    "SimulationWarning",
    "from_labels",
    "from_picture",
    "measure",
    "random_phantom",
    "simulate",
    "simulation_error",
]
