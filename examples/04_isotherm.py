"""
How deep is the thermocline, and where does the water flow?
===========================================================

Derived fields are named in ``fields``. Each comes with its own standard error.
"""

import matplotlib.pyplot as plt

import gpuargo

run = gpuargo.open_run("demo-run")
fields = ["isotherm_depth_12", "geostrophic_velocity"]
ocean = run.map(months="2023-06", pressures=[100], bounds=(-38, -29, -30, -14), fields=fields).squeeze()

_, axes = plt.subplots(figsize=(8, 4.8), layout="constrained")
ocean.isotherm_depth_12.plot(cmap="YlGnBu", cbar_kwargs={"label": "Depth of the 12 °C isotherm (m)"})
arrows = axes.quiver(ocean.longitude, ocean.latitude, ocean.geostrophic_velocity_east, ocean.geostrophic_velocity_north)
axes.quiverkey(arrows, 0.95, 1.03, 0.2, "0.2 m/s", labelpos="W")
axes.set(title="The flow at 100 dbar in June 2023", xlabel="Longitude", ylabel="Latitude")
plt.show()
