import time

import pytest

import dask_cgp as cgp
from jobs.benchmarks.replay import Link, Stage, Task, record, recorded_seconds, replay

FREE = Link(float("inf"), 0.0, 0.0)


def test_a_replay_shares_only_what_can_be_shared():
    rows = {key: Task("solve_rows", 1.0, 100, []) for key in range(6)}
    stages = [Stage(0.5, rows | {"sum": Task("add", 0.25, 1000, list(rows))}, 2.0, 10)]
    assert [replay(stages, count, FREE).total() for count in (1, 2, 4, 64)] == [
        8.75,
        5.75,
        4.75,
        3.75,
    ]
    # Up the link, to a worker, and through two doublings; then the sum comes back.
    assert replay(stages, 4, Link(100.0, 0.0, 0.0))["network"] == pytest.approx(4 * 0.1 + 10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_cgp.FitWarning")
def test_a_record_has_every_kind_of_work_that_the_replay_knows():
    data, started = cgp.simulate("kr", nodes=400, steps=300)[0], time.perf_counter()
    stages = record(lambda: cgp.fit(data))[0]
    assert recorded_seconds(stages) <= time.perf_counter() - started
    kinds = {task.kind for stage in stages for task in stage.tasks.values()}
    assert {"time_block", "fit_sample", "term_products", "solve_rows"} <= kinds
    assert not kinds & {"linear_design", "free_design"}
    assert all(task.seconds >= 0 for stage in stages for task in stage.tasks.values())
    assert replay(stages, 1, FREE).total() == pytest.approx(recorded_seconds(stages))
