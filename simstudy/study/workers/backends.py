"""HANDOFF: delete when config/plan.py has gone."""

from simstudy.study.settings import Backend

Local = Dask = Backend
