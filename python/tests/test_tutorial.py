"""Runs the tutorial's Python as it is written."""

import os
import re
from typing import Any

import numpy as np
import pytest
from harness import BINARY, CHECKOUT, Rig, free_address
from numpy.testing import assert_allclose


def test_the_tutorial_forecasts_as_the_kalman_filter_does(rig: Rig, monkeypatch: pytest.MonkeyPatch) -> None:
    (rig.directory / "varcast").symlink_to(BINARY)
    monkeypatch.chdir(rig.directory)
    monkeypatch.setenv("PATH", str(rig.directory), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "agg")
    address = free_address()
    monkeypatch.setenv("VARCAST_LISTEN", address)
    monkeypatch.setenv("VARCAST_SERVER", address)
    page = (CHECKOUT / "docs/tutorial.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    try:
        for block in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
            exec(block, names)  # noqa: S102
    finally:
        if "daemon" in names:
            names["daemon"].kill()
    assert (rig.directory / "forecast.png").is_file()

    # The model is affine, so a dense Kalman filter is exact. It forgets its start within the two days.
    matrix = 0.42 * np.eye(20) + 0.5 * np.eye(20, k=-1)
    mean, covariance, exact = np.full(20, 12.0), 4 * np.eye(20), []
    for before, time in zip(names["times"], names["times"][1:], strict=False):
        mean, covariance = names["step"](mean, before), matrix @ covariance @ matrix.T + names["straying"]
        for _, reach, value, sigma in names["readings"][names["readings"]["time"] == time].to_numpy():
            gain = covariance[reach] / (covariance[reach, reach] + sigma**2)
            mean, covariance = (
                mean + gain * (value - mean[reach]),
                covariance - np.outer(gain, covariance[reach]),
            )
        exact.append((mean[19], np.sqrt(covariance[19, 19])))
    means, deviations = np.array(exact[-12:]).T
    # A hundred members leave a sampling error of a tenth of a standard deviation, or a little more.
    assert_allclose((names["forecast"]["mean"] - means) / deviations, 0, atol=0.6)
    assert_allclose(names["forecast"]["std"], deviations, rtol=0.3)
