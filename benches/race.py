"""Trains and scores the default method and the peers on the same data and cores."""

import argparse
import statistics
import subprocess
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
    """None if the peer ran out of time, and an empty row if it failed."""
    files = [DATA / name / "train.parquet", DATA / name / "test.parquet"]
    try:
        run = measure([sys.executable, ROOT / "benches/peers.py", "fit", peer, *files, kernel], limit)
    except TimeoutError:
        return None
    except subprocess.CalledProcessError:
        return {}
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
    parser.add_argument("--limit", type=float, default=180, help="seconds that a peer gets for one data set")
    parser.add_argument("--quick", action="store_true", help=f"run the other GPs on {HEADLINE} only")
    arguments = parser.parse_args()
    limit = arguments.limit
    table, speedups, cut_short = [], {}, set()
    for name in TARGETS:
        ours = run_dgp(name)
        seconds = ours["train"] + ours["score"]
        table.append([f"**{name}**", f"dgp ({ours['kernel']})", *cells(ours), ""])
        for peer, label in PEERS.items():
            if arguments.quick and name not in HEADLINE and peer != "trees":
                continue
            theirs = run_peer(peer, name, ours["kernel"], limit)
            if theirs == {}:
                table.append(["", label, "failed", *[""] * 6])
                continue
            speedups[name, peer] = ((theirs["train"] + theirs["score"]) if theirs else limit) / seconds
            if theirs is None:
                cut_short.add((name, peer))
            shown = cells(theirs) if theirs else [f"over {limit:.0f}", *[""] * 5]
            table.append(["", label, *shown, f"{'' if theirs else 'over '}{speedups[name, peer]:.1f}"])
        print(f"{name} is done", file=sys.stderr)
    mean = statistics.geometric_mean(speedups[name, "vecchia"] for name in HEADLINE)
    bound = "over " if cut_short & {(name, "vecchia") for name in HEADLINE} else ""
    table.append([", ".join(HEADLINE), "GPBoost, geometric mean", *[""] * 6, f"{bound}{mean:.1f}"])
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
