"""
Where is the front, and how well is it known?
=============================================

A map gives each cell's value and its standard error. The error is smallest where floats have been.
"""

import matplotlib.pyplot as plt

import gpuargo

run = gpuargo.open_run("demo-run")
ocean = run.map(months="2023-06", pressures=[300], bounds=(-38, -29, -30, -14)).squeeze()

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
ocean.temperature_full.plot(ax=left, cmap="inferno", cbar_kwargs={"label": "°C"})
ocean.temperature_sd.plot(ax=right, cmap="Greens", cbar_kwargs={"label": "°C"})
left.set(title="Temperature at 300 dbar in June 2023", xlabel="Longitude", ylabel="Latitude")
right.set(title="Its standard error", xlabel="Longitude", ylabel="")
plt.show()
