"""
How does my map differ from another product?
============================================

``like`` gives a map another file's cells and levels, so the comparison is one subtraction. Here the other product is
the simulation's truth, so the differences should be about as large as the stated errors.
"""

import matplotlib.pyplot as plt
import xarray as xr

import gpuargo

theirs = xr.open_dataset("demo-run/truth.zarr")
ours = gpuargo.open_run("demo-run").map(like="demo-run/truth.zarr", months="2023-06", bounds=(-38, -29, -30, -14))
difference = (ours.temperature_full - theirs.temperature) / ours.temperature_sd

_, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
difference.sel(pressure=300).squeeze().plot(vmax=4, cbar_kwargs={"label": "Standard errors"})
axes.set(title="Ours less theirs at 300 dbar in June 2023", xlabel="Longitude", ylabel="Latitude")
plt.show()
