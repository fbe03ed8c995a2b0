"""Running a simulation study: its cells, the workers that fit them, and the store of results."""
