"""Plots the default method across many experts, in one dimension and in two, and out to the prior."""

import numpy as np
import pandas as pd
from common import dgp, scratch_folder
from plots import figure, save


def predict(train: pd.DataFrame, grid: pd.DataFrame) -> pd.DataFrame:
    train.to_parquet("train.parquet")
    grid.to_parquet("grid.parquet")
    dgp("train", "train.parquet", target="y", model="m")
    dgp("predict", "grid.parquet", model="m", output="scored.parquet")
    return pd.read_parquet("scored.parquet")


def main() -> None:
    random, (line, means, stds) = np.random.default_rng(0), figure(1, 3)
    x = random.uniform(0, 10, 5000)
    train = pd.DataFrame(
        {"x": x, "y": np.sin(2 * x) + 0.3 * np.cos(5 * x) + (0.05 + 0.03 * x) * random.normal(size=len(x))}
    )
    found = predict(train, pd.DataFrame({"x": np.linspace(-4, 14, 3000)}))
    line.plot(train.x[::5], train.y[::5], ".", color="0.6", ms=1.5)
    line.fill_between(found.x, found.predicted_y_lower, found.predicted_y_upper, alpha=0.25)
    line.plot(found.x, found.predicted_y)
    line.set(title="1-D, 20 experts: mean and 95% interval")

    a, b = random.uniform(-3, 3, (2, 10_000))
    train = pd.DataFrame(
        {"a": a, "b": b, "y": np.sin(2 * a) * np.cos(1.5 * b) + 0.1 * random.normal(size=len(a))}
    )
    across, up = np.meshgrid(*[np.linspace(-5, 5, 160)] * 2)
    found = predict(train, pd.DataFrame({"a": across.ravel(), "b": up.ravel()}))
    for axes, values, title in [
        (means, found.predicted_y, "2-D, 40 experts: mean"),
        (stds, np.log10(found.predicted_y_std), "log10 of the deviation"),
    ]:
        image = axes.imshow(np.reshape(values, across.shape), extent=(-5, 5, -5, 5), origin="lower")
        axes.figure.colorbar(image, ax=axes)
        axes.set(title=title)
    save("seams")


if __name__ == "__main__":
    with scratch_folder():
        main()
