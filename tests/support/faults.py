"""A Dask preload that makes chosen regions misbehave on a worker. FAULTS maps a latitude to what happens there."""

import json
import os
import time


def dask_setup(worker):
    import gpuargo
    from gpuargo.sweep import task

    faults, load = json.loads(os.environ["FAULTS"]), task.load_region
    gpuargo.__version__ = faults.get("version", gpuargo.__version__)
    task.GRACE_SECONDS = 0.5

    def faulty(store, job, centre, folder, *rest):
        fault = faults.get(f"{centre[0]:g}")
        if fault == "die once" and not folder.exists("died"):
            folder.write("died", b"")
            fault = "die"
        if fault == "die":
            os.kill(os.getpid(), 9)
        if fault == "hang":
            time.sleep(600)
        return load(store, job, centre, folder, *rest)

    task.load_region = faulty
