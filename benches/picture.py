"""Draws the report's picture for the docs, on simulated rents. It needs Chromium."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, dgp, scratch_folder

DISTRICTS = {"Old Town": 1.3, "Harbour": 1.15, "University": 1.0, "Northgate": 0.85}
WINDOW = "1040,2200"


def rents(rows: int, seed: int) -> pd.DataFrame:
    """The year's effect is wiggly but small, so its length scale is short and its importance low."""
    draws = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "area_m2": draws.gamma(7, 10, rows).round() + 10,
            "year_built": draws.integers(1900, 2025, rows),
            "district": draws.choice(list(DISTRICTS), rows),
            "km_to_station": draws.gamma(2, 0.6, rows).round(1),
            "floor": draws.integers(0, 12, rows),
            "has_balcony": draws.random(rows) < 0.4,
        }
    )
    rent = (
        28 * table.area_m2**0.85 * table.district.map(DISTRICTS) * (1 + 0.25 * np.exp(-table.km_to_station))
    )
    rent *= 1 + 0.07 * np.cos(table.year_built / 9) + 0.04 * table.has_balcony + 0.002 * table.floor
    return table.assign(rent=(rent * draws.lognormal(0, 0.05, rows)).round())


def main() -> None:
    past = rents(6000, 0)
    past.loc[[17, 4242], "area_m2"] = 99999
    past.to_csv("rents.csv", index=False)
    rents(1500, 1).to_csv("later_rents.csv", index=False)
    dgp("train", "rents.csv", target="rent", model="rents")
    dgp("models", "report", "rents", data="later_rents.csv", output="report.html")
    flags = [
        "--headless",
        "--no-sandbox",
        "--hide-scrollbars",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-first-run",
        "--user-data-dir=profile",
    ]
    shot = [f"--window-size={WINDOW}", f"--screenshot={ROOT / 'docs/images/report.png'}"]
    subprocess.run(["chromium", *flags, *shot, Path("report.html").resolve().as_uri()], check=True)


if __name__ == "__main__":
    with scratch_folder():
        main()
