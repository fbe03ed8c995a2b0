"""Simulation studies of variable selection in illness-death models."""

from simstudy import compat

compat.install()
