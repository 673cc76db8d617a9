"""Faults that are added to floats are found, and do not move the map."""

import numpy as np
import pandas as pd
import pytest
from support import ocean

import gpuargo
from gpuargo import sphere


def suspects_of(fit):
    return {(each["name"], each["variable"]) for each in fit.model.to_dict()["suspects"]}


def near(real, file, centre):
    table = pd.read_parquet(real / "data" / file)
    return table[sphere.distance_km(table.latitude, table.longitude, centre) < 900]


def distance_from_map_without(table, label, fit, without=None):
    """The largest, in standard errors, beside the float's own profiles."""
    others = table[table.float_id != label]
    heads = table[table.float_id == label].drop_duplicates("profile")
    targets = ocean.columns(
        heads.latitude.values + 0.1, heads.longitude.values, [10, 100, 300, 1000], heads.time.values
    )
    found = gpuargo.predict(fit.model, table, targets)
    sound = gpuargo.predict((without or gpuargo.fit(others, "m5")).model, others, targets)
    return [
        (abs(found[f"{name}_full"] - sound[f"{name}_full"]) / sound[f"{name}_sd"]).max().item()
        for name in ("temperature", "salinity")
    ]


@pytest.mark.parametrize("offset", [0.1, 1.0, -3.0])
def test_the_further_off_a_float_is_the_less_it_counts(offset):
    table, _ = ocean.fitted()
    table = table.assign(salinity=table.salinity + offset * (table.float_id == 1005))
    fit = gpuargo.fit(table, "m5")
    assert suspects_of(fit) == {("1005", "salinity")}
    assert fit.model.to_dict()["suspects"][0]["offset"] == pytest.approx(offset, abs=0.02)
    assert distance_from_map_without(table, 1005, fit)[1] < 1


def test_a_float_in_a_strong_eddy_is_not_a_bad_float():
    table, _ = ocean.fitted()
    eddy = 3 * (table.float_id == 1005) / np.cosh((table.pressure - 300) / 600)
    table = table.assign(temperature=table.temperature + 0.7 * eddy, salinity=table.salinity + 0.07 * eddy)
    assert not suspects_of(gpuargo.fit(table, "m5"))


@pytest.mark.slow
def test_a_real_float_that_reads_far_too_fresh_is_named_and_does_not_count(real):
    table = near(real, "argo/indian_ocean.parquet", (13, 87))
    fit = gpuargo.fit(table, "m5")
    assert suspects_of(fit) == {("5907083", "salinity")}
    assert distance_from_map_without(table, 5907083, fit)[1] < 2


@pytest.mark.slow
def test_faults_that_are_added_to_a_real_float_are_found(real):
    table = near(real, "argo/indian_ocean.parquet", (-10, 75))
    label = table.groupby("float_id").profile.nunique().sort_values().index[-3]
    own = table.float_id == label
    age = own * ((table.time - table.time[own].min()) / np.ptp(table.time[own]))
    faults = [
        ("salinity", table.assign(salinity=table.salinity + 0.05 * own)),
        ("salinity", table.assign(salinity=table.salinity - 3 * own)),
        ("salinity", table.assign(salinity=table.salinity + 0.2 * (age > 0.6))),
        ("salinity", table.assign(salinity=table.salinity + 0.15 * age)),
        ("salinity", table.assign(salinity=table.salinity + 0.4 * own)[~own | (table.pressure < 500)]),
        ("temperature", table.assign(temperature=table.temperature + 0.5 * own)),
        ("pressure", table.assign(pressure=table.pressure + 40 * own)),
    ]
    without = gpuargo.fit(table[~own], "m5")
    for sensor, spoilt in faults:
        fit = gpuargo.fit(spoilt, "m5")
        assert {variable for name, variable in suspects_of(fit) if name == str(label)} == {sensor}
        distances = distance_from_map_without(spoilt, label, fit, without)
        assert max({"temperature": distances[:1], "salinity": distances[1:], "pressure": distances}[sensor]) < 2


@pytest.mark.slow
def test_few_of_the_agulhas_delayed_mode_floats_are_suspects(real):
    table = near(real, "ocean/agulhas.parquet", (-39, 15))
    assert len(suspects_of(gpuargo.fit(table, "m5"))) < 0.02 * table.float_id.nunique()
