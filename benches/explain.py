"""explain_predict: how near it is to Shapley values by brute force, and what a row costs."""

import argparse
import math

import numpy as np
import pandas as pd
from common import DATA, dgp, publish, scratch_folder

# Each set's target, the features that are kept, and any class whose probability is explained.
CASES: dict[str, tuple[str, list[str], str | None]] = {
    "insurance": ("charges", ["age", "bmi", "smoker", "region"], None),
    "concrete": ("compressive_strength", ["cement", "water", "age", "blast_furnace_slag"], None),
    "cars": ("price", ["model", "year", "mileage", "engineSize"], None),
    "wages": ("wage", ["education", "experience", "region", "parttime"], None),
    "housing": ("median_house_value", ["longitude", "latitude", "median_income"], None),
    "satellite": ("temp", ["lon", "lat"], None),
    "jobs": ("class", ["protocol", "compounds", "input_fields"], "VF"),
}
EXPLAINED_ROWS = 20
MOST_BACKGROUND_ROWS = 4096


def predictions(rows: pd.DataFrame, *flags: str) -> pd.DataFrame:
    rows.to_parquet("rows.parquet", index=False)
    dgp("predict", "rows.parquet", *flags, model="m", output="scored.parquet")
    return pd.read_parquet("scored.parquet")


def brute_force(rows: pd.DataFrame, background: pd.DataFrame, column: str) -> np.ndarray:
    """A value for each row and feature, from the mean prediction with every subset of the row put in."""
    features, count = list(rows.columns), rows.shape[1]
    hybrids = [
        background.assign(**{name: row[name] for bit, name in enumerate(features) if subset >> bit & 1})
        for row in rows.to_dict("records")
        for subset in range(1 << count)
    ]
    worths = predictions(pd.concat(hybrids))[column].to_numpy().reshape(len(rows), 1 << count, -1).mean(2)
    values = np.zeros(rows.shape)
    for bit in range(count):
        for others in (subset for subset in range(1 << count) if not subset >> bit & 1):
            chance = 1 / (count * math.comb(count - 1, others.bit_count()))
            values[:, bit] += chance * (worths[:, others | 1 << bit] - worths[:, others])
    return values


def accuracy() -> None:
    table = []
    for name, (target, features, label) in CASES.items():
        train, test = (pd.read_parquet(DATA / name / f"{part}.parquet") for part in ("train", "test"))
        dgp("train", DATA / name / "train.parquet", target=target, features=",".join(features), model="m")
        column = f"predicted_{target}" + (f"_probability_{label}" if label else "")
        background = train[features].sample(min(len(train), MOST_BACKGROUND_ROWS), random_state=0)
        rows = test[features].sample(EXPLAINED_ROWS, random_state=0)
        ours = predictions(rows, "--explain", *([f"--class={label}"] if label else []))
        gaps = ours[[f"contribution_{name}" for name in features]].to_numpy() - brute_force(
            rows, background, column
        )
        gaps /= predictions(background)[column].std()
        table.append([name, len(features), f"{np.sqrt(np.mean(gaps**2)):.1%}", f"{np.abs(gaps).max():.1%}"])
        print(*table[-1], flush=True)
    publish("performance.md", "explain accuracy", ["data", "features", "RMS gap", "largest"], table)


def cost() -> None:
    """All ten features act together, which is the costliest case."""
    draws, names = np.random.default_rng(0), [f"x{number}" for number in range(10)]
    rows = pd.DataFrame(draws.uniform(-1, 1, (100_000, 10)), columns=names)
    train = rows[:20_000].assign(y=np.exp(0.4 * rows[:20_000].sum(axis=1)) + draws.normal(0, 0.1, 20_000))
    train.to_parquet("train.parquet")
    dgp("train", "train.parquet", target="y", model="m")
    table = []
    for count in [1, 1000, 100_000]:
        rows[-count:].to_parquet("rows.parquet", index=False)
        plain, explained = (
            min(
                dgp("predict", "rows.parquet", *flags, model="m", output="scored.parquet").seconds
                for _ in range(3)
            )
            for flags in ([], ["--explain"])
        )
        table.append([f"{count:,}", f"{plain:.3g}", f"{explained:.3g}", f"{explained / plain:.1f}"])
    publish(
        "performance.md", "explain cost", ["rows", "`predict`, s", "`explain_predict`, s", "ratio"], table
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with scratch_folder():
        parts[parser.parse_args().part]()
