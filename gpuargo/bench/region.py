"""The other costs of one region: prediction, the mean, and m4 beside m3."""

import tracemalloc
from functools import partial

import numpy as np

from gpuargo import sphere
from gpuargo.api import functions as api
from gpuargo.api.objects import inner_model
from gpuargo.bench.likelihood import central, points_for
from gpuargo.bench.measure import Request, Row, once, require, side_by_side
from gpuargo.inference.kriging import krige
from gpuargo.paper.mean.mean_field import METHODS, WIDEST, MeanField, window_km
from gpuargo.points import Points

REGION_KM = 900.0
TARGET_LEVELS = 50


def predict(request: Request) -> list[Row]:
    data = points_for(request)
    random = np.random.default_rng(0)
    model = inner_model(api.fit(data, "m3"))
    cases = {}
    memory = {}
    for places in (request.scaled(200), 10 * request.scaled(200)):
        heads = data[random.integers(len(data), size=places)]
        latitude = np.clip(heads.latitude + random.normal(0, 0.2, places), -90, 90)
        targets = Points.at(latitude[:, None], heads.longitude[:, None], np.linspace(5, 1995, TARGET_LEVELS))
        case = cases[len(targets)] = partial(krige, model, data, targets)
        tracemalloc.start()
        mean, sd = case()
        memory[len(targets)] = (tracemalloc.get_traced_memory()[1] - mean.nbytes - sd.nbytes) / 1e6
        tracemalloc.stop()
        require(np.isfinite(mean).all() and (sd > 0).all(), "a prediction is not finite")
    times = side_by_side(cases, 3)
    few = min(cases)
    rows = [Row(f"{n:,} targets", times[n], "s", times[n] / times[few], f"times {few:,}") for n in cases]
    return rows + [
        Row(f"{n:,} targets, working memory", memory[n], "MB", memory[n] / memory[few], f"times {few:,}") for n in cases
    ]


def region(request: Request) -> list[Row]:
    """At the profile nearest the middle of the data."""
    points = points_for(request)
    middle = central(points, 1)
    centre = float(middle.latitude[0]), float(middle.longitude[0])
    distance = sphere.distance_km(points.latitude, points.longitude, centre)
    window = window_km(REGION_KM)
    wide = points[distance <= WIDEST * window]
    inside = points[distance <= REGION_KM]

    def residuals(method: str) -> Points:
        return MeanField.fit(wide, method, True, centre, window).remove(inside, True)[0].observed()

    left = residuals("yarger")
    times = side_by_side(
        {method: partial(residuals, method) for method in METHODS} | {"m3": partial(api.fit, left, "m3")}, 3
    )
    times["m4"], fit = once(partial(api.fit, left, "m4"))
    require(np.isfinite(fit.loglik), "the m4 fit is not finite")
    names = {method: f"{method} mean" for method in METHODS} | {"m3": "m3 fit", "m4": "m4 fit"}
    rows = [Row(name, times[key], "s", times[key] / times["m3"], "times the m3 fit") for key, name in names.items()]
    return [Row(f"points within {REGION_KM:g} km of {sphere.place_name(*centre)}", len(inside)), *rows]
