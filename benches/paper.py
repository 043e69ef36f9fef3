"""The experiments of Deisenroth and Ng (2015): paper.py rules|scaling|kin40k|airline [--test-rows N]."""

import argparse
import statistics

import numpy as np
import pandas as pd
from common import DATA, Row, dgp, first_rows, publish, scratch_folder, simulate, sql, step_seconds
from plots import figure, save

RULES = ["poe", "gpoe", "bcm", "rbcm"]


def rules(_test_rows: int) -> None:
    """Eight experts of two neighbouring points each, packed by hand with the SQL functions."""
    x = np.sort(np.random.default_rng(3).uniform(0, 4, 16))
    pd.DataFrame({"i": range(16), "x": x, "y": np.sin(1.3 * x) + 1}).to_parquet("points.parquet")

    def predict(rule: str, expert_rows: int) -> pd.DataFrame:
        kernel = "gp_kernel('se', [1], 1, 0.1)"
        return pd.DataFrame(
            sql(f"""
            WITH experts AS (SELECT gp_pack(gp_point(x), y) AS expert FROM 'points.parquet' GROUP BY i / {expert_rows}),
            queries AS (SELECT gp_block(value, gp_point(value / 50.0), 1) AS block FROM generate_series(-200, 400)),
            sums AS (SELECT gp_predict(expert, block, {kernel}, '{rule}') AS sums FROM experts, queries),
            roots AS (SELECT item['row_id'] / 50.0 AS x, gp_combine(item['sums'], {kernel}, '{rule}') AS root
                      FROM (SELECT unnest(gp_rows(sums)) AS item FROM sums))
            SELECT x, root['mean'] AS mean, 2 * sqrt(root['variance']) AS reach FROM roots ORDER BY x""")
        )

    exact = predict("poe", 16)
    for axes, rule in zip(figure(2, 2, shared=True), RULES, strict=True):
        found = predict(rule, 2)
        axes.fill_between(exact.x, exact["mean"] - exact.reach, exact["mean"] + exact.reach, color="0.88")
        axes.plot(exact.x, exact["mean"], "k--", lw=1, label="exact GP")
        axes.plot(found.x, found["mean"], "C0", label=rule)
        axes.plot(
            found.x, found["mean"] - found.reach, "C0", found.x, found["mean"] + found.reach, "C0", lw=0.7
        )
        axes.plot(x, np.sin(1.3 * x) + 1, "k.")
        axes.legend(loc="lower center")
    save("rules")


def scaling(_test_rows: int) -> None:
    seconds: dict[str, dict[int, float]] = {"rbcm": {}, "exact": {}, "fitc": {}}
    for power in [10, 11, 12, 13, 14, 16, 18, 20, 22, 24]:
        rows = 2**power
        table = simulate("rows.parquet", rows)
        sizes = {"rbcm": 512 if power <= 20 else 128} | (
            {"exact": 0, "fitc": rows // 10} if power <= 14 else {}
        )
        for method, size in sizes.items():
            options = {"expert_rows": size} if size else {}
            dgp("train", table, target="y", model="m", method=method, max_iterations=0, **options)
            seconds[method][rows] = step_seconds("m")[0]
    [axes] = figure(1, 1)
    for method, times in seconds.items():
        axes.loglog(list(times), list(times.values()), "o-", label=method)
    axes.set(xlabel="training rows", ylabel="seconds for one likelihood and gradient")
    axes.legend()
    save("scaling")
    lines = [
        [f"{rows:,}", *(f"{times[rows]:.3g}" if rows in times else "" for times in seconds.values())]
        for rows in seconds["rbcm"]
    ]
    publish("paper.md", "scaling", ["rows", *(f"`{method}`, s" for method in seconds)], lines)


def kin40k(test_rows: int) -> None:
    test, results = first_rows(DATA / "kin40k/test.parquet", test_rows, "test.parquet"), list[Row]()

    def run(method: str, experts: int, seed: int, /, **options: object) -> float:
        given = {"hyperparameters": DATA / "kin40k/hyperparameters.json", "max_iterations": 0}
        dgp(
            "train",
            DATA / "kin40k/train.parquet",
            target="y",
            model="m",
            method=method,
            seed=seed,
            **given,
            **options,
        )
        seconds = step_seconds("m")[0]
        for name in RULES if method == "rbcm" else [method]:
            metrics = dgp("evaluate", test, model="m", **({"combine": name} if name in RULES else {})).rows[0]
            results.append(metrics | {"method": name, "experts": experts, "seconds": seconds})
        return seconds

    def subset_seconds(rows: int) -> float:
        dgp(
            "train",
            DATA / "kin40k/train.parquet",
            target="y",
            model="m",
            method="sod",
            expert_rows=rows,
            max_iterations=0,
        )
        return step_seconds("m")[0]

    sizes = [128, 256, 512, 1024, 2048, 4096]
    subset_times = np.log([subset_seconds(rows) for rows in sizes])
    for experts in [256, 64, 16, 4]:
        seconds = statistics.median(run("rbcm", experts, seed, experts=experts) for seed in range(10))
        matched = int(np.exp(np.interp(np.log(seconds), subset_times, np.log(sizes))))
        for seed in range(10):
            run("sod", experts, seed, expert_rows=matched)
            run("grbcm", experts, seed, experts=experts)
    run("exact", 1, 0)
    for seed in range(10):
        run("local", 40, seed)

    means = (
        pd.DataFrame(results).groupby(["method", "experts"], sort=False).mean(numeric_only=True).reset_index()
    )
    for axes, metric in zip(figure(1, 2), ["rmse", "nlpd"], strict=True):
        for method, group in means.groupby("method", sort=False):
            axes.semilogx(group.seconds, group[metric], "o-", label=method)
        axes.set(
            xlabel="seconds for one gradient",
            ylabel=metric.upper(),
            yscale="symlog" if metric == "nlpd" else "linear",
        )
    axes.legend(ncols=2)
    save("kin40k")
    lines = [
        [f"`{r.method}`", r.experts, f"{r.seconds:.3g}", f"{r.rmse:.3f}", f"{r.nlpd:.2f}"]
        for r in means.sort_values("experts", ascending=False, kind="stable").itertuples()
    ]
    publish("paper.md", "kin40k", ["method", "experts", "gradient, s", "RMSE", "NLPD"], lines)


def airline(test_rows: int) -> None:
    test, lines = first_rows(DATA / "airline/test.parquet", test_rows, "test.parquet"), list[list[str]]()
    for files, tree, size in [
        ("train.parquet", "16,16,16", "700,000"),
        ("train*.parquet", "16,16,32", "1,955,733"),
    ]:
        for method, options in [("rbcm", {"tree": tree}), ("sod", {}), ("local", {})]:
            train = dgp(
                "train", DATA / "airline" / files, target="delay", model="m", method=method, **options
            )
            for name in RULES if method == "rbcm" else [method]:
                metrics = dgp(
                    "evaluate", test, model="m", **({"combine": name} if name in RULES else {})
                ).rows[0]
                lines.append(
                    [
                        size,
                        name,
                        f"{train.seconds:.0f}",
                        f"{metrics['rmse']:.2f}",
                        f"{metrics['nlpd']:.2f}",
                        f"{metrics['coverage']:.1%}",
                    ]
                )
                print(lines[-1], flush=True)
    for axes, (column, metric) in zip(figure(1, 2), [(3, "RMSE, minutes"), (4, "NLPD")], strict=True):
        for half, marker in [(lines[:6], "o"), (lines[6:], "x")]:
            axes.plot(
                [line[1] for line in half],
                [float(line[column]) for line in half],
                marker,
                label=f"{half[0][0]} rows",
            )
        axes.set(ylabel=metric)
    axes.legend()
    save("airline")
    publish("paper.md", "airline", ["training rows", "method", "train, s", "RMSE", "NLPD", "coverage"], lines)


def main() -> None:
    experiments = {experiment.__name__: experiment for experiment in [rules, scaling, kin40k, airline]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument(
        "--test-rows", type=int, default=100_000, help="score only the first so many test rows"
    )
    arguments = parser.parse_args()
    with scratch_folder():
        experiments[arguments.experiment](arguments.test_rows)


if __name__ == "__main__":
    main()
