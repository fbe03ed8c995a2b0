"""A study in words: its design, its findings, and the commands that reproduce it."""
