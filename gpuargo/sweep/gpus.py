"""Workers on this machine's GPUs. The driver makes no CUDA context: a short-lived process looks at each card."""

import ctypes
import json
import os
import subprocess
import sys
from collections import Counter
from dataclasses import asdict, dataclass, replace
from typing import Any

from gpuargo.backends.cuda import device
from gpuargo.backends.workload import Workload
from gpuargo.errors import DeviceError, InputError, log

VISIBLE = "CUDA_VISIBLE_DEVICES"
WORKER_BYTES = 1_500_000_000  # A context with its libraries takes up to half of this, and a region's batches the rest.
SURVEY_SECONDS = 600.0  # The first use compiles the kernels.
SLOWEST_SHARE = 0.2  # of the best card's speed. A slower one, such as a display's, would hold up the end.


@dataclass(frozen=True)
class Card:
    label: str = ""  # as CUDA_VISIBLE_DEVICES names it
    count: int = 0  # of all that its process could see
    name: str = ""
    free_bytes: int = 0
    exclusive: bool = False
    cores: float = 0.0  # that it is as fast as
    problem: str = ""
    remedy: str = ""

    @property
    def room(self) -> int:
        """For so many workers."""
        return 1 if self.exclusive else max(1, self.free_bytes // WORKER_BYTES)

    def worth(self, workers: int, host_share: float) -> float:
        """In cores. Its workers take turns on it, and each does the rest of its work on a core."""
        on_card = (1 - host_share) / self.cores
        return min(1 / on_card, workers / (on_card + host_share))


def look(workload: Workload) -> Card:
    """At the first visible card. This makes a context in the calling process."""
    from gpuargo.backends.cuda.race import race

    try:
        gpu = device.probe()
        free_bytes = device.free_bytes()
        return Card("", device.device_count(), gpu.name, free_bytes, gpu.exclusive, race(workload).cores)
    except device.NoDevice as reason:
        count = device.device_count() if isinstance(reason, device.Occupied) else 0
        return Card(count=count, problem=str(reason), remedy=reason.remedy)
    except (DeviceError, MemoryError) as error:
        return Card(count=device.device_count(), problem=str(error) or "the GPU is full", remedy="Run `gpuargo doctor`")


def has_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def _looked_at(label: str | None, workload: Workload) -> Card:
    environment = os.environ | ({} if label is None else {VISIBLE: label})
    command = [sys.executable, "-P", "-m", __name__, json.dumps(asdict(workload))]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=SURVEY_SECONDS, env=environment)
        card = Card(**json.loads(done.stdout.splitlines()[-1]))
    except (subprocess.TimeoutExpired, IndexError, ValueError):
        card = Card(problem="the check of the GPU crashed or hung", remedy="Run `gpuargo doctor`")
    return replace(card, label=label or "0")


def survey(workload: Workload) -> list[Card]:
    """Each is seen alone, since a process can use only one MIG instance."""
    if not has_driver():
        return [Card(problem="there is no NVIDIA driver", remedy=device.INSTALL)]
    if VISIBLE in os.environ:
        return [_looked_at(label.strip(), workload) for label in os.environ[VISIBLE].split(",")]
    first = _looked_at(None, workload)
    return [first, *(_looked_at(str(number), workload) for number in range(1, first.count))]


def assigned(cards: list[Card], wanted: int) -> list[Card]:
    """Each worker's card, for up to so many workers. Faster cards take more."""
    sound = [card for card in cards if not card.problem]
    sound = [card for card in sound if card.free_bytes >= WORKER_BYTES] or sound
    sound = [card for card in sound if card.cores >= SLOWEST_SHARE * max(other.cores for other in sound)]
    places = [((turn + 1) / card.cores, k) for k, card in enumerate(sound) for turn in range(min(card.room, wanted))]
    return [sound[k] for _, k in sorted(places)[:wanted]]


def chosen(backend: str, workload: Workload, wanted: int, cores: int) -> list[Card]:
    """As `assigned`, or none for the CPU. For `auto`, those workers must beat the cores."""
    cards = survey(workload)
    workers = assigned(cards, wanted)
    if backend == "cuda" and not workers:
        raise InputError(f"backend cuda cannot run: {cards[0].problem}. {cards[0].remedy}, or use the cpu backend.")
    for card in (card for card in cards if card not in workers and workers):
        log.info("GPU %s is left out: %s", card.label, card.problem or f"{card.name} is slow, full or not needed")
    if backend == "cuda":
        return workers
    worth = sum(card.worth(count, workload.host_share) for card, count in Counter(workers).items())
    speed = f"{len(workers)} workers on GPUs are as fast as {worth:.1f} cores, and there are {cores}"
    log.info("backend auto: using %s (%s)", "cuda" if worth > cores else "cpu", speed if workers else cards[0].problem)
    return workers if worth > cores else []


def _by_dask_cuda(labels: list[str], options: dict[str, Any]) -> Any:
    from dask_cuda import LocalCUDACluster

    class Unstarted(LocalCUDACluster):
        def scale(self, *_: object) -> None:
            """It would pin all of a card's workers to that card's cores, which under SLURM may be one."""

    # With `data`, it does not ask for the memory of a MIG instance's parent, which NVML refuses.
    cluster = Unstarted(labels, device_memory_limit=None, data=dict, **options)
    for key in ("preload", "preload_argv"):  # A task makes its own context, and sees whether that fails.
        cluster.new_spec["options"].pop(key, None)
    return cluster


def cuda_cluster(workers: list[Card], options: dict[str, Any]) -> Any:
    """With a worker for each of these, which sees its own card alone. Without dask-cuda, plain Dask does as well."""
    from distributed import LocalCluster

    options = options | {"threads_per_worker": 1, "memory_limit": 0}
    sharers = Counter(card.label for card in workers)
    try:
        cluster = _by_dask_cuda(list(sharers), options)
    except Exception as error:  # NVML raises types of its own.
        log.info("starting the GPUs' workers without dask-cuda (%s)", error)
        cluster = LocalCluster(n_workers=0, **options)
    for number, card in enumerate(workers):
        environment = {VISIBLE: card.label, device.SHARING: str(sharers[card.label])}
        cluster.worker_spec[number] = cluster.new_spec | {"options": cluster.new_spec["options"] | {"env": environment}}
    LocalCluster.scale(cluster, len(workers))
    return cluster


if __name__ == "__main__":
    fields: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value for key, value in json.loads(sys.argv[1]).items()
    }
    print(json.dumps(vars(look(Workload(**fields)))))
