"""Writes gpuargo/geography/sea_floor.npz from NOAA's ETOPO5, which is in the public domain.

Debian's ferret-datasets has the input: python scripts/make_sea_floor.py /usr/share/ferret-vis/data/etopo5.cdf
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

NODES = 4  # of ETOPO5's along each side of a cell, which is then a third of a degree
STEP_M = 10
DEEPEST_M = 2100  # Nothing is mapped below 2000 dbar, and a flat abyss packs small.

with xr.open_dataset(sys.argv[1]) as etopo:
    height = etopo["ROSE"].values  # rows from 90°S to 90°N, and columns from 0°E
height = np.roll(height, height.shape[1] // 2, axis=1)
# Each square between four nodes, so that the cells' edges fall on whole thirds of a degree.
height = (height[1:] + height[:-1]) / 2
height = (height + np.roll(height, -1, axis=1)) / 2
cells = height.reshape(len(height) // NODES, NODES, -1, NODES)
# The mean over a cell's water alone: an island does not make the sea around it shallow.
water = np.maximum((cells < 0).sum((1, 3)), 1)
depth = np.clip(-np.minimum(cells, 0).sum((1, 3)) / water, 0, DEEPEST_M)
out = Path(__file__).parents[1] / "gpuargo/geography/sea_floor.npz"
np.savez_compressed(out, depth_m=(np.ceil(depth / STEP_M) * STEP_M).astype(np.int16))
