"""Solving for the value of one setting at which a measure reaches an aim."""
