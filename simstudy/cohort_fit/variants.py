"""HANDOFF."""

from operator import attrgetter

changes_of = attrgetter("changes")  # HANDOFF
