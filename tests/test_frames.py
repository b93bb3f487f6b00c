"""Sites and targets from Python: frames with named columns, and dates."""

import datetime

import numpy as np
import pandas as pd
import pyarrow
import pytest

import hpcdual
from hpcdual.errors import InputError
from hpcdual.geometry.frames import site_columns, target_columns

DAYS = np.datetime64("1970-01-11") + np.arange(3)
SITES = pd.DataFrame({"x": [1.0, 2, 3], "y": [4.0, 5, 7], "when": DAYS})
NUMBERS = [[1, 4, 10], [2, 5, 11], [3, 7, 12]]


def matched(sites, targets, geographic=False):
    return target_columns(targets, *site_columns(sites, geographic), geographic).tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "targets",
    [
        SITES[["when", "y", "x"]],
        SITES.rename(columns={"x": "Easting", "y": "northing"}).assign(id="a").iloc[:, ::-1],
        SITES.assign(
            when=SITES["when"]
            .dt.tz_localize("UTC")
            .dt.tz_convert(datetime.timezone(datetime.timedelta(hours=9)))
        ),
        pyarrow.Table.from_pandas(SITES[["y", "x", "when"]]),
        SITES.to_records(index=False),
        SITES.to_numpy(),
        NUMBERS,
    ],
    ids=range(7),
)
def test_the_columns_of_a_frame_are_matched_by_name(targets):
    assert matched(SITES, targets) == NUMBERS


@pytest.mark.parametrize("dates", [DAYS.astype("M8[ns]"), pd.DatetimeIndex(DAYS), DAYS.tolist(), list(DAYS)])
def test_dates_have_one_scale(dates):
    assert matched(DAYS, dates) == matched(dates, DAYS) == [[10], [11], [12]]


def test_the_latitude_may_come_first():
    frame = pd.DataFrame({"lat": [50.0, 51], "lon": [8.0, 9]})
    assert (
        matched(frame, frame, True)
        == matched(np.array([[8, 50], [9, 51]]), frame, True)
        == [[8, 50], [9, 51]]
    )


def test_what_cannot_be_matched_gets_a_message():
    plane = SITES[["x", "y"]]
    with pytest.raises(InputError, match="need the columns"):
        matched(plane, plane.set_axis(["y", "b"], axis=1))
    with pytest.raises(InputError, match="holds dates"):
        matched([1.0, 2.0], DAYS)
    with pytest.warns(UserWarning, match="are taken as"):
        matched(plane, plane.set_axis(["a", "b"], axis=1))
    with pytest.warns(UserWarning, match="had no names"):
        matched(plane.to_numpy(), plane[["y", "x"]])
    with pytest.warns(UserWarning, match=r"far outside the data: they span \[101, 103\]"):
        matched(plane, plane + 100)


def test_a_saved_model_knows_its_columns_and_dates(tmp_path):
    model = hpcdual.fit(SITES, [1.0, 4, 2], kernel=hpcdual.Matern(1.5, 2), regularization=0)
    model.save(tmp_path / "model.h5")
    np.testing.assert_allclose(hpcdual.load(tmp_path / "model.h5")(SITES.iloc[:, ::-1]), [1, 4, 2], atol=1e-6)
