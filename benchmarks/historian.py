"""`read_historian` against pandas on a clean export, which pandas can read too: `python -m benchmarks.historian`."""

import argparse
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

import pyomo_nmpc as nmpc
from benchmarks.timing import machine, table

LAYOUTS = {
    "side by side": lambda tags: [
        ",".join(["Time", *(f"{tag},{tag}.Quality" for tag in tags)]),
        *(f"{k}" + ",1.5,192" * len(tags) for k in range(10)),
    ],
    "stacked": lambda tags: ["Tag,Time,Value", *(f"{tag},{k},1.5" for k in range(10) for tag in tags)],
}


def many_tags(path, layout):
    seconds = []
    for count in (1000, 10_000):
        path.write_text("\n".join(LAYOUTS[layout](tags := [f"TI-{i}" for i in range(count)])))
        start = perf_counter()
        nmpc.read_historian(path)
        nmpc.read_historian(path, tags=tags)
        seconds.append(perf_counter() - start)
    return seconds[1] / seconds[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    count = parser.parse_args().rows
    times = pd.date_range("2024-01-01", periods=count, freq="min", tz="UTC", name="time")
    data = pd.DataFrame(np.random.default_rng(0).normal(100, 5, (count, 50)).round(2), times).add_prefix("TI-")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "export.csv"))
        for tags in (list(data)[:5], list(data)):
            start = perf_counter()
            ours = nmpc.read_historian(path, tags=tags)
            middle = perf_counter()
            theirs = pd.read_csv(path, usecols=["time", *tags], index_col="time", parse_dates=True)
            rows.append((f"{len(tags)} of 50", middle - start, (middle - start) / (perf_counter() - middle)))
            np.testing.assert_allclose(ours, theirs, rtol=1e-14)
        print(f"{count} rows, {path.stat().st_size / 1e6:.3g} MB; {machine()}\n")
        growth = [(f"10,000 / 1,000 tags, {layout}", many_tags(path, layout)) for layout in LAYOUTS]
    table(("Tags", "Seconds", "Ratio to pandas.read_csv"), rows)
    table(("Ten rows", "Ratio of the times, at most 20"), growth)
    raise SystemExit(any(ratio > 20 for _, ratio in growth))


if __name__ == "__main__":
    main()
