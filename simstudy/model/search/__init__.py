"""Choosing the penalty: paths of fits, the screen that spares most of them, and criteria."""
