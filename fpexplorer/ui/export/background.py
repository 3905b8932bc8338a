"""An export that the page has asked for, made in the background."""

from fpexplorer.training.worker import Worker
from fpexplorer.ui.state import classroom
from fpexplorer.ui.state.place import Place

LONGER = 3  # than one run may take, since an export is many


class Export(Worker):
    """`done` of `total` positions have been recorded. `content` is the file, once it is finished."""

    def __init__(self, place: Place, sliders: str, count: str | None, most_seconds: float) -> None:
        super().__init__(classroom.EXPORT_CORES, LONGER * most_seconds)
        self._request = place, sliders, count
        self._run_seconds = most_seconds
        self.done = 0
        self.total = 0
        self.content = b""
        self.wake()

    def _count(self, done: int, total: int) -> None:
        self.done = done
        self.total = total

    def work(self) -> None:
        from fpexplorer.ui.export import page, recording  # they drive a screen, and a screen holds an export

        self.content = page.html(recording.record(*self._request, self._count, self._run_seconds))
