"""
What is the error of something of my own?
=========================================

Members are possible oceans that all agree with the data. Work out your quantity in each, and their spread is its error.
Here it is the latitude at which the water at 300 dbar is nearest to 11 °C.
"""

import matplotlib.pyplot as plt

import gpuargo

run = gpuargo.open_run("demo-run")
ocean = run.map(months="2023-06", pressures=[300], bounds=(-38, -29, -29, -15), grid_degrees=0.2, members=30).squeeze()
front = abs(ocean.temperature_members - 11).idxmin("latitude")

_, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(front.longitude, front.T, color="tab:blue", alpha=0.2)
axes.plot(front.longitude, front.mean("member"), color="black", label="mean of 30 members")
axes.set(title="The 11 °C line at 300 dbar", xlabel="Longitude", ylabel="Latitude")
axes.legend()
plt.show()
