"""
How much water crosses this line?
=================================

A section gives the geostrophic flow across a path, relative to 2000 dbar. It is positive to the left, so on this
southward path it is positive to the east.
"""

import matplotlib.pyplot as plt

import gpuargo

run = gpuargo.open_run("demo-run")
section = run.section([(-29.5, -22), (-37.5, -22)], months="2023-01:2023-06", mean=True)
section = section.squeeze().swap_dims(distance="latitude").transpose("pressure", ...)

_, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
section.geostrophic_velocity.plot.contourf(levels=17, cbar_kwargs={"label": "Eastward velocity (m/s)"})
section.potential_density.plot.contour(colors="black", linewidths=0.6).clabel(fontsize=8)
transport = f"{section.transport:.1f} ± {section.transport_sd:.1f} Sv"
axes.set(title=f"Transport across 22°W: {transport}", xlabel="Latitude", ylabel="Pressure (dbar)", ylim=(2000, 0))
plt.show()
