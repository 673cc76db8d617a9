"""
How do two boxes differ?
========================

An index is often the difference of two area means. A series of several boxes gives each difference with its error.
"""

import matplotlib.pyplot as plt

import gpuargo

run = gpuargo.open_run("demo-run")
boxes = {"west": (-36, -31, -29, -24), "east": (-36, -31, -20, -15)}
index = run.series(boxes=boxes, pressures=[100]).sel(box="west - east").squeeze()

_, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.errorbar(index.time.values, index.temperature_anomaly, 1.645 * index.temperature_sd, fmt="o-")
axes.axhline(0, color="grey", linewidth=0.8)
axes.set(title="West less east at 100 dbar, with 90% intervals", ylabel="Anomaly (°C)")
plt.show()
