"""Threads may keep to a core each, but the caller's own thread is left as it was."""

import os
import threading

from bayesmix.running.threads import thread_pool


def test_threads_that_fill_a_small_machine_take_a_core_each(monkeypatch):
    kept, together = {}, threading.Barrier(2)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {4, 7}, raising=False)
    monkeypatch.setattr(
        os, "sched_setaffinity", lambda _, own: kept.update({threading.get_ident(): own}), False
    )
    with thread_pool(1) as pool:
        pool.submit(int).result()
    assert not kept
    with thread_pool(2) as pool:
        list(pool.map(lambda _: together.wait(30), range(2)))
    assert sorted(map(sorted, kept.values())) == [[4], [7]]
    assert threading.get_ident() not in kept
