"""Figures for the docs, all in one style."""

from typing import Any

import matplotlib.pyplot as plt
from common import ROOT

plt.switch_backend("agg")
plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})


def figure(rows: int, columns: int, shared: bool = False) -> list[Any]:
    size = (max(6.5, 4.6 * columns), 1 + 2.7 * rows)
    _, axes = plt.subplots(
        rows, columns, figsize=size, squeeze=False, sharex=shared, sharey=shared, layout="constrained"
    )
    return list(axes.flat)


def save(name: str) -> None:
    plt.savefig(ROOT / "docs/images" / f"{name}.png", dpi=90)
