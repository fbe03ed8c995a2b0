"""Fits run in worker processes that are watched from outside, so none can harm another."""
