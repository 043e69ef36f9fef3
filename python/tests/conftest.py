import numpy as np
import pandas as pd
import pytest


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ["DGP_WAREHOUSE", "DGP_SCHEDULER", "DGP_THREADS", "DGP_MEMORY_LIMIT"]:
        monkeypatch.delenv(variable, raising=False)


@pytest.fixture
def homes():
    """Numbers with gaps, text and dates, under shuffled row labels. The price's noise is 5."""
    random, rows = np.random.default_rng(0), 400
    frame = pd.DataFrame(
        {
            "area": random.uniform(30, 200, rows),
            "district": random.choice(["centre", "hills", "it's"], rows),
            "sold": pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 700, rows), "D"),
            "rooms": pd.array(random.integers(1, 6, rows), "Int64"),
        },
        index=random.permutation(rows),
    )
    frame["price"] = 2 * frame.area + 100 * (frame.district == "centre") + random.normal(0, 5, rows)
    frame.loc[frame.index[::9], "rooms"] = None
    return frame
