"""The figures of a study report."""
