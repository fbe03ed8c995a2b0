"""A study's tables: their numbers, their text, and how they are typeset."""
