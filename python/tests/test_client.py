"""The client, against the real daemon and answers worked by hand."""

import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
import trustme
import xarray as xr
from harness import BINARY, PATIENCE, Rig
from numpy.testing import assert_allclose, assert_array_equal

import varcast

ENSEMBLE = np.array([[0.0, 5.0, 1.0], [1.0, 4.0, 1.0], [2.0, 3.0, 2.0], [3.0, 2.0, 2.0], [4.0, 1.0, 9.0]])


@pytest.fixture
def gauges(rig: Rig) -> Path:
    """Three independent stations that never change, before nanosecond times begin."""
    points = "variable,station,lat,lon\nlevel,007,51,3\nlevel,12,52,4\nflow,town,53,5\n"
    (rig.directory / "points.csv").write_text(points)
    return rig.system("""
        name = "gauges"
        cycle = { start = "1659-01-01T00:00:00Z", step = "1d", window = 2 }
        grid = { kind = "points", file = "points.csv" }
        model = { kind = "persistence" }
        background = { state = 0.0, covariance = { kind = "diagonal", sigma = 1.0 } }
        method = { kind = "weak-4dvar", solver = "direct" }
    """)


def reading(**columns: Any) -> dict[str, Any]:
    return {"time": "1659-01-02", "station": "007", "value": 2.0, "sigma": 1.0} | columns


def test_an_analysis_is_the_weighted_mean_with_its_labels(rig: Rig, gauges: Path) -> None:
    client = rig.client(gauges)
    pushed = client.push(pd.DataFrame([reading(), reading(station="town", value=5.0, sigma=0.5)]))
    assert (pushed.accepted, pushed.last_cycle) == (2, 0)
    system = client.advance("1659-01-05")
    assert (system.name, system.state, system.finished_cycles) == ("gauges", "idle", 2)
    assert system.analysis_time == datetime(1659, 1, 5, tzinfo=timezone.utc)
    assert client.list_systems() == [system]

    first = client.analysis(cycle=0)
    assert_allclose(first["mean"], [[1.0, 0.0, 4.0]] * 3, atol=1e-12)
    assert_allclose(first["std"] ** 2, [[0.5, 1.0, 0.2]] * 3)
    assert_array_equal(first["time"], np.arange("1659-01-01", "1659-01-04", dtype="datetime64[D]"))
    assert list(first["station"].values) == ["007", "12", "town"]
    assert list(first["variable"].values) == ["level", "level", "flow"]
    assert_array_equal([first["lat"], first["lon"]], [[51, 52, 53], [3, 4, 5]])

    cycles = client.list_cycles()
    assert [cycle.diagnostics["observation_count"] for cycle in cycles] == [2, 0]
    assert cycles[0].diagnostics["cost_before"] == pytest.approx((2**2 + 10**2) / 2)
    assert client.list_cycles(first_cycle=1) == cycles[1:]


def test_steps_and_elements_can_be_selected(rig: Rig, gauges: Path) -> None:
    client = rig.client(gauges)
    client.advance(cycle=1)
    assert_array_equal(client.analysis()["step"], [4])
    assert_array_equal(client.analysis(all_steps=True)["step"], range(5))
    assert_array_equal(client.analysis(start="1659-01-02", end=np.datetime64("1659-01-03"))["step"], [1, 2])
    assert client.analysis(start="1700-01-01")["mean"].shape == (0, 0)
    assert_array_equal(client.analysis(variables=["level"])["index"], [0, 1])
    assert_array_equal(client.analysis(stations="town", indices=np.arange(1))["index"], [0, 2])
    assert_array_equal(client.analysis(variables="level", at={"lat": 52, "lon": 4})["index"], [1])
    with pytest.raises(ValueError, match="stations is empty"):
        client.analysis(stations=[])


def test_each_row_has_its_fate_across_batches(rig: Rig, gauges: Path) -> None:
    client = rig.client(gauges)
    client.advance(cycle=0)
    frame = pd.DataFrame([reading(time="1659-01-04", source=str(row)) for row in range(11_000)])
    frame.index = pd.Index([f"row{row}" for row in range(11_000)])
    frame.loc["row3", "sigma"] = 0.0
    frame.loc["row10500", "station"] = "nowhere"
    frame.loc["row4", "value"] = np.nan
    frame.loc["row5", "time"] = "1659-01-02"
    first = client.push(frame)
    assert (first.accepted, first.missing, first.late, first.refused) == (10_996, 1, 1, 2)
    assert [(refusal.label, refusal.position) for refusal in first.refusals] == [
        ("row3", 3),
        ("row10500", 10_500),
    ]
    assert "sigma" in first.refusals[0].reason
    assert "nowhere" in first.refusals[1].reason
    frame.loc["row7", "value"] = 3.0
    again = client.push(frame.iloc[6:10])
    assert (again.duplicate, again.corrected) == (3, 1)
    assert client.push(frame.iloc[:0]).last_cycle is None


def test_every_spelling_of_an_observation_is_a_duplicate(rig: Rig, gauges: Path) -> None:
    client = rig.client(gauges, "cycle.start=1969-12-30T00:00:00Z")
    naive = pd.Timestamp("1969-12-31 23:59:59.25")
    plain = pd.DataFrame([reading(time="1969-12-31T23:59:59.25Z", station="12")] * 2)
    assert client.push(plain).accepted == 1
    for frame in [
        plain.assign(time=["1970-01-01T01:59:59.25+02:00", "1969-12-31 23:59:59.25"]),
        plain.assign(time=naive),
        plain.assign(time=naive.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        plain.assign(station=[12.0, np.nan], index=[np.nan, 1.0]),
        plain.convert_dtypes().astype({"station": "category"}),
        plain.set_index(["time", "station"]),
        plain.rename(columns=str.upper).assign(note="ignored"),
    ]:
        assert client.push(frame).duplicate == 2, frame


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"time": "03/04/2026"}, "row 1, time: '03/04/2026' is not a time"),
        ({"time": 1659}, "row 1, time: 1659 is not a time"),
        ({"time": None}, "row 1: the time is missing"),
        ({"value": "high"}, "row 1, value: 'high' is not a number"),
        ({"index": 1.5}, "row 1, index: .* is not a whole number"),
        ({"Value": 1.0}, "two columns named 'value'"),
    ],
)
def test_a_bad_cell_stops_the_push_before_anything_is_sent(
    rig: Rig, gauges: Path, cells: dict[str, Any], message: str
) -> None:
    client = rig.client(gauges)
    with pytest.raises(ValueError, match=message):
        client.push(pd.DataFrame([reading(), reading(**cells)]))
    assert client.push(pd.DataFrame([reading()])).accepted == 1


def test_a_forecast_summarises_its_members(rig: Rig, gauges: Path) -> None:
    np.save(rig.directory / "members.npy", ENSEMBLE)
    np.save(rig.directory / "flip.npy", -np.eye(3))
    settings = 'background={ensemble="members.npy"}', 'model={kind="linear", matrix="flip.npy"}'
    client = rig.client(gauges, 'method={kind="etkf"}', *settings)
    forecast = client.forecast("2d", quantiles=[0.5, 1.0], above=[2.5, 4.5], below=[-1.5], members=True)
    members = np.array([-ENSEMBLE, ENSEMBLE])
    assert forecast["base_time"] == np.datetime64("1659-01-01")
    assert_allclose(forecast["members"], members, atol=1e-12)
    assert_allclose(forecast["std"], members.std(axis=1, ddof=1))
    assert_allclose(forecast["quantiles"].sel(quantile=0.5), np.median(members, axis=1))
    assert_allclose(forecast["probability_above"].sel(above=4.5), (members > 4.5).mean(axis=1))
    assert_allclose(forecast["probability_below"].sel(below=-1.5), [[0.6, 0.8, 0.6], [0.0] * 3])
    assert_allclose(forecast["probability_below_so_far"].sel(below=-1.5), [[0.6, 0.8, 0.6]] * 2)
    leads: list[tuple[Any, int]] = [("1mo", 31), (timedelta(hours=25), 2), (np.timedelta64(3, "D"), 3)]
    for lead, steps in leads:
        assert client.forecast(lead).sizes["time"] == steps


def test_chunks_are_joined_in_order(rig: Rig, gauges: Path) -> None:
    ensemble = np.random.default_rng(0).normal(size=(3, 9000))
    np.save(rig.directory / "members.npy", ensemble)
    settings = 'grid={kind="line", size=9000, spacing=2.0}', 'background={ensemble="members.npy"}'
    forecast = rig.client(gauges, 'method={kind="etkf"}', *settings).forecast(steps=2, members=True)
    assert_allclose(forecast["members"], np.stack([ensemble] * 2), atol=1e-12)
    assert_array_equal(forecast["x"], 2 * np.arange(9000))


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_a_watch_gives_each_cycle_once_across_a_restart(rig: Rig, gauges: Path, stop: str) -> None:
    daemon = rig.daemon(gauges)
    client = rig.connect(daemon.address)
    client.advance(cycle=0)
    cycles = client.watch_cycles()
    client.advance(cycle=1)
    assert next(cycles).number == 1
    getattr(daemon.child, stop)()
    daemon.child.wait(PATIENCE)
    with pytest.raises(varcast.UnavailableError, match=daemon.address):
        client.get_system()
    background = ThreadPoolExecutor(1)
    numbers = background.submit(lambda: [next(cycles).number for _ in range(2)])
    background.shutdown(wait=False)
    daemon.start()
    client.wait_until_ready()
    client.advance(cycle=3)
    assert numbers.result(PATIENCE) == [2, 3]
    assert next(client.watch_cycles(first_cycle=0)).number == 0


def test_a_watch_reports_a_failed_cycle(rig: Rig, gauges: Path) -> None:
    np.save(rig.directory / "huge.npy", 1e200 * np.eye(3))
    client = rig.client(gauges, 'model={kind="linear", matrix="huge.npy"}', "background.state=1.0")
    with pytest.raises(varcast.ComputationError) as failure:
        client.advance(cycle=0)
    with pytest.raises(varcast.ComputationError) as watched:
        next(client.watch_cycles())
    assert str(watched.value) in str(failure.value)


def test_errors_have_their_own_types(rig: Rig, gauges: Path) -> None:
    address = rig.daemon(gauges).address
    with pytest.raises(varcast.NotFoundError, match="no analysis yet"):
        rig.connect(address).analysis()
    with pytest.raises(varcast.NotFoundError, match="other"):
        rig.connect(address, system="other").push(pd.DataFrame([reading()]))
    with pytest.raises(varcast.InvalidRequestError):
        rig.connect(address).advance(cycle=5, max_empty_windows=2)


def test_a_watch_hears_of_a_reanalysis(rig: Rig, gauges: Path) -> None:
    client, revised = rig.client(gauges, "cycle.reanalysis=1"), list[varcast.Cycle]()
    client.advance(cycle=0)
    cycles = client.watch_cycles(first_cycle=0, on_revision=revised.append)
    assert next(cycles).revision == 0
    assert client.push(pd.DataFrame([reading()])).reanalysed == 1
    client.advance(cycle=1)
    assert next(cycles).number == 1
    assert [(cycle.number, cycle.revision) for cycle in revised] == [(0, 1)]


@pytest.mark.parametrize("tls", [False, True])
def test_every_kind_of_call_carries_the_token(
    rig: Rig, gauges: Path, monkeypatch: pytest.MonkeyPatch, tls: bool
) -> None:
    tokens, files = rig.path(), {}
    tokens.write_text("read from-the-environment\npush given-as-an-argument\n")
    flags: list[str | Path] = [gauges, "--data-dir", rig.path(), "--token-file", tokens]
    if tls:
        authority = trustme.CA()
        leaf = authority.issue_cert("127.0.0.1")
        for argument, flag, pem in [
            ("ca_file", "--tls-client-ca", authority.cert_pem),
            ("cert_file", "--tls-cert", leaf.cert_chain_pems[0]),
            ("key_file", "--tls-key", leaf.private_key_pem),
        ]:
            files[argument] = rig.path(".pem")
            pem.write_to_path(files[argument])
            flags += [flag, files[argument]]
    address = rig.process(lambda address: [BINARY, "serve", "--listen", address, *flags]).address

    with pytest.raises(varcast.AccessDeniedError):
        rig.connect(address, **files).get_system()
    monkeypatch.setenv("VARCAST_TOKEN", "from-the-environment")
    reader, pusher = (
        rig.connect(address, **files),
        rig.connect(address, token="given-as-an-argument", **files),
    )
    with pytest.raises(varcast.AccessDeniedError, match="push right"):
        reader.push(pd.DataFrame([reading()]))
    assert pusher.advance(cycle=pusher.push(pd.DataFrame([reading()])).last_cycle).finished_cycles == 1
    assert_allclose(reader.analysis(stations=["007"])["mean"], 1.0)


def test_steps_that_store_other_variables_are_not_joined(rig: Rig, gauges: Path) -> None:
    data = rig.path()
    for cycle, variable in enumerate(["flow", "level"]):
        flags = [gauges, "--data-dir", data, "--set", f"output.variables=['{variable}']"]
        daemon = rig.process(lambda address, flags=flags: [BINARY, "serve", "--listen", address, *flags])
        client = rig.connect(f"http://{daemon.address}")
        client.advance(cycle=cycle)
        if cycle == 0:
            daemon.kill()
    with pytest.raises(ValueError, match="other variables are stored at step 3"):
        client.analysis(all_steps=True)
    assert list(client.analysis(all_steps=True, indices=2)["step"]) == [0, 1, 2]


def test_the_command_s_netcdf_has_the_client_s_quantiles_and_members(rig: Rig, gauges: Path) -> None:
    daemon, path = rig.daemon(gauges), rig.path(".nc")
    flags = ["--lead", "2d", "--quantile", "0.1,0.9", "--below", "-1,1", "--members", "--samples", "7"]
    subprocess.run([BINARY, "forecast", "--server", daemon.address, "--out", path, *flags], check=True)
    expected = rig.connect(daemon.address).forecast(
        "2d", quantiles=[0.1, 0.9], below=-1, members=True, samples=7
    )
    with xr.open_dataset(path, decode_times=False) as file:
        assert file["level_members"].dims == ("time", "member", "station")
        assert_array_equal(file["quantile"], [0.1, 0.9])
        for product in ("quantiles", "members"):
            assert_array_equal(file[f"level_{product}"][..., :2], expected[product][..., :2])
            assert_array_equal(file[f"flow_{product}"][..., 2], expected[product][..., 2])
        assert_array_equal(file["flow_below_-1_so_far"][:, 2], expected["probability_below_so_far"][:, 0, 2])


def test_the_environment_and_the_address_are_checked_before_any_call(monkeypatch: pytest.MonkeyPatch) -> None:
    for address in ["7457", "localhost", "http://7457"]:
        with pytest.raises(ValueError, match="HOST:PORT"):
            varcast.Client(address)
    monkeypatch.setenv("VARCAST_CA_FILE", "absent.pem")
    with pytest.raises(FileNotFoundError, match=r"absent\.pem"):
        varcast.Client()


def test_depths_are_sources_as_they_are_in_a_file(rig: Rig, gauges: Path) -> None:
    daemon, path = rig.daemon(gauges), rig.path(".csv")
    frame = pd.DataFrame([reading(depth=1), reading(depth=100, value=3), reading(depth=5, value="MM")])
    pushed = rig.connect(daemon.address).push(frame)
    assert (pushed.accepted, pushed.corrected, pushed.missing) == (2, 0, 1)
    frame.to_csv(path, index=False)
    again = subprocess.run(
        [BINARY, "push", path, "--server", daemon.address], capture_output=True, text=True, check=True
    )
    assert "2 duplicate" in again.stderr


def test_a_netcdf_ensemble_without_coordinates_needs_its_members_first(rig: Rig, gauges: Path) -> None:
    members = xr.DataArray([[10.0, 20.0, 30.0], [12.0, 22.0, 32.0]], dims=("member", "element"), name="h")
    settings = ["grid={kind='line',size=3}", "method={kind='etkf'}", "background={ensemble='members.nc'}"]
    members.to_netcdf(rig.directory / "members.nc")
    assert_allclose(rig.client(gauges, *settings).forecast(steps=1)["mean"], [[11, 21, 31]])
    members.T.to_netcdf(rig.directory / "members.nc")
    assert "members first" in rig.check(gauges, *settings).stderr
