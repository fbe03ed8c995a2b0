"""Fits run in worker processes that are watched from outside, on this machine or a cluster."""
