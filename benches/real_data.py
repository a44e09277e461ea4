"""Cycle three real records through the daemon, print the errors, and draw the plots of docs/real-data.md.

Usage: python benches/real_data.py target/release/varcast DATA SCHELDT PLOTS

DATA has irish-wind/wind.csv, pacific-sst/sst.csv and scheldt/*.csv. SCHELDT has that system's files.
"""

import argparse
import io
import shutil
import tempfile
from pathlib import Path

import pandas as pd
from driver import Varcast
from matplotlib.figure import Figure

WITHHELD = ["BIR", "DUB", "CLA"]


def read(source: Path | io.StringIO) -> pd.DataFrame:
    table = pd.read_csv(source, dtype={"station": str, "cell": str}).rename(columns={"cell": "station"})
    table["time"] = pd.to_datetime(table["time"], utc=True)
    return table


def query(varcast: Varcast, *arguments: object) -> pd.DataFrame:
    return read(io.StringIO(varcast.call(*arguments)))


def cycle(varcast: Varcast, history: Path, lead: str, *flags: str) -> pd.DataFrame:
    """Fits on two thirds, and cycles over the rest. Lead 0 is the analysis."""
    table = read(history)
    times = list(table["time"].drop_duplicates().dt.strftime("%F"))
    split, parts = 2 * len(times) // 3, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        varcast.call("fit", history, "--out", folder, "--until", times[split - 1], "--start", times[split])
        header, *lines = history.read_text().splitlines(keepends=True)
        (folder / "rest.csv").write_text(header + "".join(line for line in lines if line >= times[split]))
        with varcast.serve(folder) as server:
            varcast.call("push", folder / "rest.csv", *flags, *server)
            # The first window has two steps.
            for time in times[split + 1 :] if lead else times[-1:]:
                varcast.call("advance", "--to", time, *server)
                if lead:
                    forecast = query(varcast, "forecast", "--lead", lead, *server)
                    parts.append(forecast.assign(lead=forecast["time"].rank(method="dense")))
            parts.append(query(varcast, "analysis", "--all", *server).assign(lead=0))
    return pd.concat(parts)


def score(title: str, estimates: pd.DataFrame, measured: pd.DataFrame) -> pd.DataFrame:
    both = estimates.merge(measured[["time", "station", "value"]])
    errors = both["mean"] - both["value"]
    inside = (errors.abs() <= 1.645 * both["std"]).mean()
    print(f"| {title} | {(errors**2).mean() ** 0.5:.3f} | {inside:.0%} | {len(both)} |", flush=True)
    return both


def plot(path: Path, title: str, unit: str, both: pd.DataFrame) -> None:
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    axes, band = figure.subplots(), 1.645 * both["std"]
    axes.fill_between(both["time"], both["mean"] - band, both["mean"] + band, alpha=0.25, lw=0, label="90%")
    axes.plot(both["time"], both["mean"], label="varcast")
    axes.plot(both["time"], both["value"], "k.", markersize=3, label="measured")
    axes.set(title=title, ylabel=unit)
    axes.tick_params(labelsize=8)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path, dpi=100)


def scheldt(varcast: Varcast, data: Path, system: Path, plots: Path) -> None:
    level, tide = read(data / "waterlevel_measured.csv"), read(data / "tide_astronomical.csv")
    surge = level.merge(tide, on=["time", "station"]).assign(
        value=lambda both: both.level_m_x - both.level_m_y
    )
    with tempfile.TemporaryDirectory() as name:
        folder = shutil.copytree(system, Path(name) / "system", copy_function=shutil.copyfile)
        folder.chmod(0o700)
        with varcast.serve(folder) as server:
            varcast.call("push", folder / "observations.csv", "--advance", *server)
            analysis = query(varcast, "analysis", "--all", "--index", 50, *server).assign(station="terneuzen")
    both = score("Surge at Terneuzen, withheld, m", analysis.iloc[36:], surge)
    plot(plots / "scheldt.png", "The surge of storm Xaver at Terneuzen, which was withheld", "m", both)


def wind(varcast: Varcast, history: Path, plots: Path) -> None:
    measured = read(history).melt("time", var_name="station")
    forecasts = cycle(varcast, history, "1d", "--sigma", "0.5")
    both = score("Wind one day ahead, knots", forecasts[forecasts["lead"] == 1], measured)
    plot(
        plots / "wind.png", "Wind at Dublin, one day ahead", "knots", both[both["station"] == "DUB"].tail(120)
    )
    analysis = cycle(varcast, history, "", "--sigma", "0.5", "--ignore", ",".join(WITHHELD))
    score("Wind at three withheld stations, knots", analysis[analysis["station"].isin(WITHHELD)], measured)


def sea(varcast: Varcast, history: Path, plots: Path) -> None:
    measured, forecasts = read(history).rename(columns={"ssta_degC": "value"}), cycle(varcast, history, "6mo")
    for lead in (6, 3):
        both = score(f"SST {lead} months ahead, °C", forecasts[forecasts["lead"] == lead], measured)
    cell = both["station"].iloc[int((both["lat"].abs() + (both["lon"] - 220).abs()).argmin())]
    plot(
        plots / "sst.png",
        "SST anomaly near 0°, 140° W, three months ahead",
        "°C",
        both[both["station"] == cell],
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("binary", "data", "scheldt", "plots"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    varcast = Varcast(arguments.binary)
    print("| Estimate | RMSE | Inside the 90% band | Values |\n|---|---|---|---|")
    scheldt(varcast, arguments.data / "scheldt", arguments.scheldt, arguments.plots)
    sea(varcast, arguments.data / "pacific-sst/sst.csv", arguments.plots)
    wind(varcast, arguments.data / "irish-wind/wind.csv", arguments.plots)


if __name__ == "__main__":
    main()
