import dask.array as da
import numpy as np
import pytest

import dask_cgp as cgp


def unreadable(steps, nodes, chunks):
    return da.empty((steps, nodes), chunks=chunks).map_blocks(pytest.fail, meta=np.empty((0, 0)))


@pytest.mark.parametrize(
    ("steps", "nodes", "route", "scratch"),
    [(10**6, 300, "gram", False), (500, 5000, "wide", False), (2000, 50_000, "wide", True)],
)
def test_the_plan_follows_the_memory(steps, nodes, route, scratch):
    plan = cgp.plan(unreadable(steps, nodes, (100, -1)), lags=3, workers=2, memory_limit="2GiB")
    assert (plan.route, plan.scratch > 0, plan.chunks) == (route, scratch, steps // 100)
    assert plan.peak_memory < plan.memory_limit == 2**31


def test_a_job_that_cannot_fit_is_refused_unread():
    with pytest.raises(cgp.InputError, match=r'workers of [\d.]+ TiB, or route="auto"'):
        cgp.fit(unreadable(100, 10**6, (1, -1)), lags=3, route="gram")
    with pytest.raises(cgp.InputError, match="smaller chunks"):
        cgp.plan(unreadable(10**6, 300, -1), lags=3, workers=2, memory_limit="1GiB")


def test_the_plan_command(cli, store):
    shown = cli("plan", store, "--lags", 2, "--workers", 4, "--memory-limit", "1GiB").stdout
    for part in ("12 nodes, 400 steps; 7 stored chunks", "gram", "1.00 GiB", "4 workers"):
        assert part in shown
    assert "4GiB" in cli("plan", store, "--memory-limit", "lots", code=2).stderr


def test_a_larger_worker_is_never_refused_what_a_smaller_one_takes():
    series = da.zeros((1000, 20_000), chunks=(100, -1))
    plans = [cgp.plan(series, workers=2, memory_limit=f"{n / 4}GiB") for n in range(8, 40)]
    in_files = [bool(plan.scratch) for plan in plans]
    assert in_files == sorted(in_files, reverse=True)


def test_the_plan_says_how_many_workers_would_pay():
    def planned(nodes, workers=1):
        return cgp.plan(
            da.zeros((1000, nodes), chunks=(100, -1)), workers=workers, memory_limit="16GiB"
        )

    small, medium, large = (planned(nodes).useful_workers for nodes in (30, 20_000, 100_000))
    assert 1 == small < medium < large
    enough, plenty = (planned(20_000, workers).seconds for workers in (medium, 10_000))
    assert enough / plenty == pytest.approx(2, rel=0.1)
    assert f"about {medium} with one thread; more would gain little" in str(planned(20_000))
