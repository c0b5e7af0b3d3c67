"""SCAPE in a scene: the edge search, the edge overlay, and a user's own edge map."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..scape import Scape, ScapeOptions
from .job import Job, Overlay
from .session import Session
from .task import Task

EDGE_BANDS = (("edge", (1.0, 0.9, 0.1)),)


class ScapeJob(Job):
    solver_type = Scape

    def arrays(self, task: Task) -> dict[str, tuple[Any, Callable[[], Any]]]:
        volumes = task.snapshot.inputs["edges"]
        key = task.snapshot.input_key("edges")
        return {"edges": (key, lambda: volumes[0].view(task.box) > 0 if volumes else None)}

    def readings(self, task: Task) -> dict[str, Any]:
        return super().readings(task) | {"searching": self.solver.searching}

    def overlay(self, task: Task) -> Overlay | None:
        edges = np.ascontiguousarray(self.solver.edge_map() != 0)
        return Overlay("edges", EDGE_BANDS, task.box, edges.view(np.uint8))


class ScapeSession(Session):
    """Grows the visible segments from their strokes."""

    method = "scape"
    title = "SCAPE"
    options_type = ScapeOptions
    job_type = ScapeJob
    roles = (*Session.roles, "edges")

    @property
    def searching(self) -> bool:
        """Whether the edge search is running. `status.progress` then tells how far it is."""
        return bool(self.in_use.get("searching"))

    def find_edges(self, thorough: bool = False) -> None:
        """Search for edge settings that suit the strokes. This starts the preview if need be."""
        if not self.active:
            self.start()
        self._send(lambda job: job.solver and job.solver.search_edges(thorough))

    def stop_search(self) -> None:
        """Go back to the edge settings from before the search."""
        self._send(lambda job: job.solver and job.solver.cancel_search())
