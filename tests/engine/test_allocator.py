import os
import platform
import subprocess
import sys

import dask
import pytest

from dask_cgp.engine import tasks


@pytest.mark.filterwarnings("ignore::dask_cgp.ChoiceWarning")
def test_the_allocator_can_be_left_alone(monkeypatch):
    monkeypatch.setattr(tasks, "active_client", object)
    monkeypatch.setattr(tasks, "reusing_memory", lambda work: "changed")
    assert tasks.task(int).compute(scheduler="sync") == "changed"
    with dask.config.set({"cgp.reuse-memory": False}):
        assert tasks.task(int).compute(scheduler="sync") == 0


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_freed_memory_is_reused_only_within_a_task():
    script = """if True:
        import resource, numpy as np
        from dask_cgp.engine.allocator import reusing_memory

        def faults():
            arrays = [np.ones(2**15) for _ in range(400)]  # Uses up what is lying free.
            before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
            for _ in range(400):
                np.ones(2**16)
            return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

        print(reusing_memory(faults), faults())
    """
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    within, after = map(int, printed.split())
    assert 10 * within < after
