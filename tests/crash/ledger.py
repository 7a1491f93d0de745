"""What the clients have seen of one job, and the checks of rule S1 against it."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from paceline.v1 import paceline_pb2 as pb
from soak.assertions import expect


@dataclass(frozen=True)
class Run:
    """One run of an item. Its number is in its outcome, so no two runs have the same result."""

    number: int
    index: int
    has_failed: bool
    # How many calls with `retry_failed` had ended when the run began.
    retries_before: int


class Ledger:
    def __init__(self, job_id: str, items: list[pb.Item]) -> None:
        self.job_id = job_id
        self.items = items
        self.runs: list[Run] = []
        self.retries_ended = 0
        self._retries_begun = 0
        self._read: defaultdict[int, set[Run]] = defaultdict(set)
        self._result_of: dict[Run, pb.ItemResult] = {}
        self._dropped: set[Run] = set()

    def run(self, task: pb.Task, fails: bool) -> pb.TaskResult:
        """Records that a worker got the task, and returns its answer."""
        item = self.items[task.index]
        is_intact = (task.item_id, task.payload) == (item.id, item.payload)
        expect(is_intact, "a task has the item that was submitted", task)
        kept = [run for run in self._read[task.index] if not self._may_be_dropped(run)]
        expect(not kept, "an item whose result was read never runs again", (self.job_id, kept))
        run = Run(len(self.runs), task.index, fails, self.retries_ended)
        self.runs.append(run)
        if fails:
            return pb.TaskResult(task_id=task.task_id, error=pb.TaskError(message=self._text(run)))
        return pb.TaskResult(task_id=task.task_id, value=pb.Payload(text=self._text(run)))

    def read(self, result: pb.ItemResult) -> Run:
        """Records that a reader got the result, and returns the run that it came from."""
        text = result.value.text or result.error.message
        number = text.partition(" ")[0]
        expect(number.isdigit() and int(number) < len(self.runs), "a worker gave it", result)
        run = self.runs[int(number)]
        seen = result.index, result.id, result.HasField("error"), text
        given = run.index, self.items[run.index].id, run.has_failed, self._text(run)
        expect(seen == given, "a result is what the item's worker gave", (result, run))
        first = self._result_of.setdefault(run, result)
        expect(result == first, "a result reads the same each time", (first, result))

        self._read[run.index].add(run)
        *earlier, _ = sorted(self._read[run.index], key=lambda one: one.number)
        is_unchanged = all(map(self._may_be_dropped, earlier))
        expect(is_unchanged, "a result that was read never changes", self._read[run.index])
        return run

    @contextmanager
    def retrying_failures(self) -> Iterator[None]:
        """Surrounds a call with `retry_failed`, together with its resends."""
        failures = {run for run in self._result_of if run.has_failed}
        self._retries_begun += 1
        yield
        self.retries_ended += 1
        self._dropped |= failures

    def has_retry_since(self, retries_ended: int) -> bool:
        """Returns whether a `retry_failed` may have applied since the count had this value."""
        return self._retries_begun > retries_ended

    def expect_final(self, runs: list[Run]) -> None:
        """Checks a whole read of the finished job."""
        indexes = sorted(run.index for run in runs)
        is_whole = indexes == list(range(len(self.items)))
        expect(is_whole, "every item has exactly one result", (len(runs), len(self.items)))
        back = self._dropped.intersection(runs)
        expect(not back, "a failure that `retry_failed` dropped stays dropped", back)

    def _may_be_dropped(self, run: Run) -> bool:
        return run.has_failed and self.has_retry_since(run.retries_before)

    def _text(self, run: Run) -> str:
        return f"{run.number} {self.job_id} {self.items[run.index].payload.text}"
