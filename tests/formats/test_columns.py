"""What a heading is taken to mean."""

import pytest

from pmud.base.phasor_table import frame_column
from pmud.formats.columns import typed_columns, validity_columns
from pmud.formats.measurements import MeasurementSource
from pmud.formats.table.headings import Heading


@pytest.mark.parametrize(
    ("name", "unit", "quantity"),
    [
        ("Frequency", "", "frequency_hz"),
        ("G1", "Hz", "frequency_hz"),
        ("Orange F", "", "frequency_hz"),
        ("Phase A Frequency", "", "frequency_hz"),
        ("dF/dt", "", "rocof_hz_s"),
        ("G1", "Hz/s", "rocof_hz_s"),
        ("V1 Angle", "rad", "angle"),
        ("F1 Angle", "deg", "angle_deg"),
        ("NORTH F1 magnitude", "", "magnitude"),
        ("PMU1 STAT", "", "stat"),
        ("Frequency Quality", "", "status"),
        ("is_valid", "", "valid"),
        ("time_quality", "", "bookkeeping"),
        ("IDCODE", "", "bookkeeping"),
        ("Power", "MW", ""),
    ],
)
def test_the_quantity_of_a_heading(name, unit, quantity):
    assert typed_columns([Heading(name, unit)])[0].quantity == quantity


@pytest.mark.parametrize("station", ["NORTH", "Clockhouse", "Stromboli", "F1"])
def test_an_export_is_typed_as_its_frames_are_whatever_the_station_is_called(station):
    stored = [
        frame_column(station, "", "stat"),
        frame_column(station, "", "frequency_hz"),
        frame_column(station, "VA", "magnitude", "voltage"),
        frame_column(station, "VA", "angle_deg", "voltage"),
    ]
    frames = MeasurementSource.of_frames(stored, lambda wanted: [])
    exported = typed_columns([Heading(each.heading, each.unit) for each in stored])
    assert exported == frames.columns == stored
    assert validity_columns(exported) == frames.validity == dict.fromkeys(stored[1:], stored[0])
