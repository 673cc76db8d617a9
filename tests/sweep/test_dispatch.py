import pytest
from distributed import Future

from gpuargo.errors import RunError
from gpuargo.sweep.dispatch import IN_FLIGHT_PER_SLOT, Workers, dispatch


@pytest.fixture
def workers(client):
    return Workers(client, 30, 1)


def test_tasks_run_in_order_a_few_at_a_time_and_come_back_together(workers, monkeypatch):
    monkeypatch.delattr(Future, "result")
    sent, ran = [], {}
    for task, moment in dispatch(workers, "time:perf_counter", range(40), lambda task: sent.append(task) or ()):
        assert len(sent) - len(ran) <= IN_FLIGHT_PER_SLOT
        ran[task] = moment
    assert sorted(ran, key=ran.get) == sent == list(range(40))


def test_an_unexpected_error_is_named(workers):
    with pytest.raises(RunError, match="a task failed .ValueError"):
        list(dispatch(workers, "math:sqrt", [4, -1, 9], lambda task: (task,)))
