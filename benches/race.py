"""Trains and scores the default method and the peers on the same data and cores."""

import argparse
import statistics
import sys

from common import DATA, ROOT, TARGETS, Row, dgp, measure, publish, scratch_folder

PEERS = {"vecchia": "GPBoost Vecchia", "svgp": "GPyTorch SVGP", "trees": "boosted trees"}
HEADLINE = ["kin40k", "protein", "satellite"]


def run_dgp(name: str) -> Row:
    train = dgp("train", DATA / name / "train.parquet", target=TARGETS[name], model=name)
    score = dgp("evaluate", DATA / name / "test.parquet", model=name)
    times = {"train": train.seconds, "score": score.seconds, "peak": max(train.peak_mib, score.peak_mib)}
    return score.rows[0] | times | {"kernel": train.rows[0]["kernel"]}


def run_peer(peer: str, name: str, kernel: str, limit: float) -> Row | None:
    files = [DATA / name / "train.parquet", DATA / name / "test.parquet"]
    try:
        run = measure([sys.executable, ROOT / "benches/peers.py", "fit", peer, *files, kernel], limit)
    except TimeoutError:
        return None
    return run.rows[0] | {"peak": run.peak_mib}


def cells(result: Row) -> list[str]:
    formats = {
        "train": ".1f",
        "score": ".1f",
        "peak": ",.0f",
        "rmse": ".5g",
        "nlpd": ".3f",
        "coverage": ".1%",
    }
    return [format(result[key], style) if key in result else "" for key, style in formats.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=150, help="seconds that a peer gets for one data set")
    limit = parser.parse_args().limit
    table, speedups = [], {}
    for name in TARGETS:
        ours = run_dgp(name)
        seconds = ours["train"] + ours["score"]
        table.append([f"**{name}**", f"dgp ({ours['kernel']})", *cells(ours), ""])
        for peer, label in PEERS.items():
            theirs = run_peer(peer, name, ours["kernel"], limit)
            speedups[name, peer] = ((theirs["train"] + theirs["score"]) if theirs else limit) / seconds
            shown = cells(theirs) if theirs else [f"over {limit:.0f}", *[""] * 5]
            table.append(["", label, *shown, f"{'' if theirs else 'over '}{speedups[name, peer]:.1f}"])
        print(*table[-4:], sep="\n", file=sys.stderr)
    mean = statistics.geometric_mean(speedups[name, "vecchia"] for name in HEADLINE)
    table.append([", ".join(HEADLINE), "GPBoost, geometric mean", *[""] * 6, f"{mean:.1f}"])
    header = [
        "data",
        "model",
        "train, s",
        "score, s",
        "peak MiB",
        "RMSE",
        "NLPD",
        "coverage",
        "time over dgp's",
    ]
    publish("performance.md", "race", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
