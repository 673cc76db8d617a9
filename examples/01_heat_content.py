"""
How has the heat content changed?
=================================

A series sums a layer's heat over an area. Its error counts the correlation between cells, which a map cannot give.
"""

import matplotlib.pyplot as plt

import gpuargo

run = gpuargo.open_run("demo-run")
series = run.series(layers=[(0, 700)], bounds=(-37, -30, -29, -15)).squeeze()

heat = series.heat_content_anomaly
spread = 1.645 * series.heat_content_sd
_, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.fill_between(series.time, heat - spread, heat + spread, alpha=0.25, label="90% interval")
axes.plot(series.time, heat, label="estimate")
axes.set(title="Heat content from 0 to 700 dbar", ylabel="Anomaly (ZJ)")
axes.legend()
plt.show()
