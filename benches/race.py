"""Trains and scores the default method and the peers on the same data and cores."""

import argparse
import subprocess
import sys

from common import DATA, ROOT, TARGETS, Row, dgp, measure, publish, scratch_folder

RACES = {
    "trees": ({"trees": "scikit-learn", "catboost": "CatBoost"}, list(TARGETS)),
    "gps": ({"vecchia": "GPBoost Vecchia", "svgp": "GPyTorch SVGP"}, ["kin40k", "protein", "satellite"]),
}
HEADER = ["data", "model", "train, s", "score, s", "peak MiB", "RMSE", "NLPD", "coverage", "time over dgp's"]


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
        "score": ".3g",
        "peak": ",.0f",
        "rmse": ".5g",
        "nlpd": ".3f",
        "coverage": ".1%",
    }
    return [format(result[key], style) if key in result else "" for key, style in formats.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=180, help="seconds that a peer gets for one data set")
    parser.add_argument("race", choices=RACES)
    arguments = parser.parse_args()
    (peers, names), limit, table = RACES[arguments.race], arguments.limit, []
    for name in names:
        ours = run_dgp(name)
        seconds = ours["train"] + ours["score"]
        table.append([f"**{name}**", f"dgp ({ours['kernel']})", *cells(ours), ""])
        for peer, label in peers.items():
            theirs = run_peer(peer, name, ours["kernel"], limit)
            if theirs is None:
                table.append(["", label, f"over {limit:.0f}", *[""] * 5, f"over {limit / seconds:.1f}"])
            elif theirs:
                table.append(
                    ["", label, *cells(theirs), f"{(theirs['train'] + theirs['score']) / seconds:.1f}"]
                )
            else:
                table.append(["", label, "failed", *[""] * 6])
        print(f"{name} is done", file=sys.stderr)
    publish("performance.md", f"race {arguments.race}", HEADER, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
