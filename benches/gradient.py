"""One likelihood and gradient over all experts, through the whole query, against the peers and faer."""

import os
import statistics
import sys

from common import DATA, ROOT, dgp, first_rows, measure, one_core_rates, publish, scratch_folder, step_seconds

AIRLINE = DATA / "airline/train.parquet"
CORES = os.cpu_count() or 1
ROUNDS = 5


def dgp_rate(expert_rows: int, experts: int, threads: int) -> float:
    rows = expert_rows * experts
    table = first_rows(AIRLINE, rows, "rows.parquet")
    dgp(
        "train",
        table,
        target="delay",
        model="m",
        method="rbcm",
        experts=experts,
        max_iterations=3,
        threads=threads,
    )
    return rows / min(step_seconds("m"))


def peer_rate(peer: str, expert_rows: int, experts: int) -> float:
    command = [sys.executable, ROOT / "benches/peers.py", "gradient", peer, AIRLINE, expert_rows, experts]
    return float(measure(command).rows[0]["rows_per_second"])


def main() -> None:
    faer = {row["expert_rows"]: row["faer_seconds"] for row in one_core_rates()[1:]}
    table = []
    for size, experts in [(128, 4096), (512, 256)]:
        # A shared machine's speed drifts, so the sides take turns, and each figure is the rounds' median.
        rounds = []
        for _ in range(ROUNDS):
            alone, ours = dgp_rate(size, experts, 1), dgp_rate(size, experts, CORES)
            peers = [peer_rate(peer, size, experts // 8) for peer in ["gpytorch", "lapack"]]
            rounds.append(
                [ours, ours / peers[0], ours / peers[1], CORES * size / faer[size] / ours, ours / alone]
            )
        rate, *ratios = map(statistics.median, zip(*rounds, strict=True))
        table.append([size, f"{rate:,.0f}", *(f"{ratio:.2f}" for ratio in ratios)])
    header = [
        "rows an expert",
        "rows a second",
        "times GPyTorch",
        "times LAPACK",
        "time over faer's",
        "all cores over one",
    ]
    publish("performance.md", "gradient", header, table)


if __name__ == "__main__":
    with scratch_folder():
        main()
