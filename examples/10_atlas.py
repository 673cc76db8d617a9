"""
How do temperature and salinity vary together?
==============================================

The atlas says what a fitted model has at each depth. In these simulated residuals, warm water is salty in the
thermocline and fresh below it.
"""

import matplotlib.pyplot as plt

import gpuargo

job = {
    "data": {"input": "demo-run/residuals.parquet"},
    "regions": {"grid_degrees": 1, "bounds": (-33, -33, -22, -22), "radius_km": 1200},
    "fit": {"models": ["m3"]},
}
atlas = gpuargo.run(job, "atlas-run").map(estimates=True, pressures=list(range(50, 1901, 50))).squeeze()

_, panels = plt.subplots(1, 3, figsize=(9, 4.5), sharey=True, layout="constrained")
labels = {"temperature_spread": "Spread of temperature (°C)", "salinity_spread": "Spread of salinity"}
for axes, (name, label) in zip(panels, (labels | {"correlation": "Their correlation"}).items()):
    spread = 1.645 * atlas[f"{name}_se"]
    axes.fill_betweenx(atlas.pressure, atlas[name] - spread, atlas[name] + spread, alpha=0.25)
    axes.plot(atlas[name], atlas.pressure)
    axes.set_xlabel(label)
panels[0].set(ylabel="Pressure (dbar)", ylim=(2000, 0))
plt.show()
