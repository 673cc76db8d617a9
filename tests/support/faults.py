"""A Dask preload that makes chosen regions misbehave on a worker. FAULTS maps a latitude to what happens there."""

import json
import os
import time


def dask_setup(worker):
    import gpuargo
    from gpuargo.sweep import task
    from gpuargo.sweep.context import Context

    faults, load = json.loads(os.environ["FAULTS"]), Context.region
    gpuargo.__version__ = faults.get("version", gpuargo.__version__)
    task.GRACE_SECONDS = 0.5

    def faulty(context, placement, method):
        folder = context.folder
        fault = faults.get(f"{placement.centre[0]:g}")
        if fault == "die once" and not folder.exists("died"):
            folder.write("died", b"")
            fault = "die"
        if fault == "die":
            os.kill(os.getpid(), 9)
        if fault == "hang":
            time.sleep(600)
        return load(context, placement, method)

    Context.region = faulty
