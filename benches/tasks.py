"""Classes and counts against default CatBoost, and each task on a large table under a memory limit."""

import argparse
import sys
from statistics import geometric_mean

from common import DATA, ROOT, dgp, measure, publish, scratch_folder, simulate, sql

SETS: dict[str, dict[str, object]] = {
    "adult": {"target": "income"},
    "phoneme": {"target": "oral"},
    "churn": {"target": "churn"},
    "jobs": {"target": "class"},
    "claims": {"target": "numclaims", "task": "count", "exposure": "exposure"},
}
LARGE_ROWS = 2_000_000
# The target, as SQL over the simulated one, the options, and the metric to show.
LARGE: dict[str, tuple[str, dict[str, object], str]] = {
    "three classes": (
        "CASE WHEN y < 0 THEN 'low' WHEN y < 1 THEN 'middle' ELSE 'high' END",
        {"exclude": "w"},
        "log_loss",
    ),
    "counts with an exposure": ("floor(w * exp(y))", {"exposure": "w"}, "poisson_deviance"),
    "a number with weights": ("y", {"weight": "w"}, "rmse"),
}


def against_catboost() -> None:
    table, losses, times = [], [], []
    for name, options in SETS.items():
        train, test = (DATA / name / f"{part}.parquet" for part in ("train", "test"))
        metric = "poisson_deviance" if "task" in options else "log_loss"
        trained, scored = dgp("train", train, model=name, **options), dgp("evaluate", test, model=name)
        theirs = measure([sys.executable, ROOT / "benches/catboost_peer.py", train, test, metric]).rows[0]
        ours, seconds = (
            scored.rows[0][metric],
            [trained.seconds + scored.seconds, theirs["train"] + theirs["score"]],
        )
        losses.append(ours / theirs[metric])
        times.append(seconds[0] / seconds[1])
        table.append(
            [
                name,
                f"{ours:.4f}",
                f"{theirs[metric]:.4f}",
                f"{losses[-1]:.3f}",
                *(f"{value:.1f}" for value in seconds),
                f"{times[-1]:.2f}",
            ]
        )
    table.append(
        ["**mean**", "", "", f"{geometric_mean(losses):.3f}", "", "", f"{geometric_mean(times):.2f}"]
    )
    publish(
        "performance.md",
        "tasks",
        ["data", "loss", "CatBoost's", "ratio", "seconds", "CatBoost's", "ratio"],
        table,
    )


def large() -> None:
    table, simulated = [], simulate("simulated.parquet", LARGE_ROWS)
    for name, (target, options, metric) in LARGE.items():
        sql(
            f"COPY (SELECT * REPLACE ({target} AS y) FROM (SELECT *, 2 + x7 AS w FROM '{simulated}')) TO 'train.parquet'"
        )
        run = dgp("train", "train.parquet", target="y", model="m", memory_limit="1GB", **options)
        table.append(
            [name, f"{run.seconds:.0f}", f"{run.peak_mib:,.0f}", f"`{metric}` {run.rows[0][metric]:.3f}"]
        )
        print(*table[-1], file=sys.stderr)
        sql("DROP MODEL m")
    publish("performance.md", "large tasks", ["target", "seconds", "peak MiB", "on held-out rows"], table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="train on the large table")
    with scratch_folder():
        large() if parser.parse_args().large else against_catboost()
