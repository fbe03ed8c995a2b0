"""HANDOFF: delete when api/planning.py calls `answer_questions`."""

from typing import Any


class Request:
    @staticmethod
    def checked(cells: Any, measures: Any, output: Any, **values: Any) -> Any:
        return measures, values | {"output": output}
