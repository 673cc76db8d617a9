"""
What does sea level add?
========================

The demo's job has sea level as a covariate. This runs the same floats without it, and compares the two maps.
"""

import matplotlib.pyplot as plt

import gpuargo

regions = {"centres": [(-33.5, -22)]}
job = {"data": {"input": "demo-run/basin.parquet"}, "regions": regions, "fit": {"models": ["m5"]}}
runs = {"Floats alone": gpuargo.run(job, "floats-run"), "With sea level": gpuargo.open_run("demo-run")}

figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for axes, (name, run) in zip(panels, runs.items()):
    ocean = run.map(months="2023-06", pressures=[300], bounds=(-38, -29, -28, -16), grid_degrees=0.5).squeeze()
    drawn = ocean.temperature_anomaly.plot(ax=axes, vmax=1.5, add_colorbar=False, add_labels=False)
    axes.set(title=f"{name}: a mean error of {ocean.temperature_sd.mean():.2f} °C", xlabel="Longitude")
panels[0].set_ylabel("Latitude")
figure.colorbar(drawn, label="Anomaly at 300 dbar (°C)")
plt.show()
