"""The default model against default CatBoost on twelve tables, and how much its seed matters."""

import argparse
import sys
from statistics import geometric_mean

from common import BUSINESS_TARGETS, DATA, ROOT, TARGETS, dgp, measure, publish, quoted, scratch_folder, sql

ALL_TARGETS = BUSINESS_TARGETS | TARGETS
HEADER = [
    "data",
    "chosen",
    "RMSE",
    "CatBoost's",
    "ratio",
    "interval score",
    "coverage",
    "worst fifth",
    "seconds",
    "CatBoost's",
    "ratio",
]


def worst_fifth(name: str) -> float:
    """The lowest coverage among the fifths of the test rows, by prediction."""
    y, test = ALL_TARGETS[name], quoted(DATA / name / "test.parquet")
    covered = f'CAST("{y}" BETWEEN p_lower AND p_upper AS INT)'
    fifths = f"SELECT *, ntile(5) OVER (ORDER BY p) AS fifth FROM predict({name}, {test}, prefix => 'p')"
    rows = sql(f"SELECT avg({covered}) AS coverage FROM ({fifths}) GROUP BY fifth")
    return min(float(row["coverage"]) for row in rows)


def against_catboost() -> None:
    table, errors, times, fifths = [], [], [], []
    for name, target in ALL_TARGETS.items():
        train, test = (DATA / name / f"{part}.parquet" for part in ("train", "test"))
        trained, scored = dgp("train", train, target=target, model=name), dgp("evaluate", test, model=name)
        theirs = measure([sys.executable, ROOT / "benches/catboost_peer.py", train, test]).rows[0]
        info, ours = sql(f"FROM model_info({name})")[0], scored.rows[0]
        seconds = [trained.seconds + scored.seconds, theirs["train"] + theirs["score"]]
        errors.append(ours["rmse"] / theirs["rmse"])
        times.append(seconds[0] / seconds[1])
        fifths.append(worst_fifth(name))
        chosen = [info["transform"], "warped" if info["warped"] else "none", info["global_part"]]
        table.append(
            [
                name,
                ", ".join(word for word in chosen if word != "none") or "plain",
                *(f"{value:.5g}" for value in (ours["rmse"], theirs["rmse"])),
                f"{errors[-1]:.3f}",
                f"{ours['interval_score']:.5g}",
                *(f"{value:.1%}" for value in (ours["coverage"], fifths[-1])),
                *(f"{value:.1f}" for value in seconds),
                f"{times[-1]:.2f}",
            ]
        )
        print(*table[-1], file=sys.stderr)
    means = [f"{geometric_mean(errors):.3f}", "", "", f"{sum(fifths) / len(fifths):.1%}", "", ""]
    table.append(["**mean**", "", "", "", *means, f"{geometric_mean(times):.2f}"])
    publish("performance.md", "tables", HEADER, table)


def seeds(names: list[str]) -> None:
    table = []
    for name in names:
        errors = []
        for seed in range(5):
            dgp("train", DATA / name / "train.parquet", target=ALL_TARGETS[name], model=name, seed=seed)
            errors.append(dgp("evaluate", DATA / name / "test.parquet", model=name).rows[0]["rmse"])
        table.append(
            [name, f"{min(errors):.5g}", f"{max(errors):.5g}", f"{max(errors) / min(errors) - 1:.1%}"]
        )
        print(*table[-1], file=sys.stderr)
    publish("performance.md", "seeds", ["data", "least RMSE", "greatest", "spread"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="*", choices=ALL_TARGETS, help="try five seeds on these, or on all")
    names = parser.parse_args().seeds
    if names is None:
        against_catboost()
    else:
        seeds(names or list(ALL_TARGETS))


if __name__ == "__main__":
    with scratch_folder():
        main()
