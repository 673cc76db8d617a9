"""
Has one of my floats gone wrong?
================================

This makes one float's salinity jump by 0.2, and looks for it in the audit.
"""

import matplotlib.pyplot as plt
import pandas as pd

import gpuargo

table = pd.read_parquet("demo-run/basin.parquet").query("time < '2023'")
table.loc[(table.float_id == 1003) & (table.time > "2022-07"), "salinity"] += 0.2
table.to_parquet("demo-run/faulty.parquet")
regions = {"centres": [(-33.5, -22)], "radius_km": 1200}
job = {"data": {"input": "demo-run/faulty.parquet"}, "regions": regions, "fit": {"models": ["m5"]}}
audit = gpuargo.run(job, "faulty-run").audit().to_dataframe()

_, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(audit.time, audit.salinity_misfit, ".", color="lightgrey", label="all profiles")
for name, rows in audit.query("status == 'suspect'").groupby("float_id"):
    axes.plot(rows.time, rows.salinity_misfit, "o-", label=f"float {name}, a suspect")
axes.set(title="Each profile's misfit from the other floats", ylabel="Salinity")
axes.legend()
plt.show()
