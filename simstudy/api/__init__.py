"""The functions that `import simstudy` offers, and that the command line calls."""
