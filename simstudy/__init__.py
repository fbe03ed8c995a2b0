"""Simulation studies of variable selection in illness-death models."""
