"""One likelihood and gradient over all experts, through the whole query, against the peers and faer."""

import os
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor

from common import DATA, ROOT, dgp, first_rows, measure, one_core_rates, publish, scratch_folder, step_seconds

AIRLINE = DATA / "airline/train.parquet"
CORES = os.cpu_count() or 1
ROUNDS = 7


def dgp_rate(table: str, rows: int, experts: int, threads: int, processes: int = 1) -> float:
    """Rows a second, summed over `processes` that run at once. As for the peers, the first step is left out."""

    def rate(model: str) -> float:
        options = {"method": "rbcm", "experts": experts, "max_iterations": 3, "threads": threads}
        dgp("train", table, target="delay", model=model, **options)
        return rows / statistics.mean(step_seconds(model)[1:])

    with ThreadPoolExecutor(processes) as pool:
        return sum(pool.map(rate, [f"m{number}" for number in range(processes)]))


def peer_rate(peer: str, expert_rows: int, experts: int) -> float:
    command = [sys.executable, ROOT / "benches/peers.py", "gradient", peer, AIRLINE, expert_rows, experts]
    return float(measure(command).rows[0]["rows_per_second"])


def one_round(table: str, size: int, experts: int, faer_seconds: float) -> list[float]:
    rows = size * experts
    # Separate processes share nothing, so their gain over one is all that the machine can give.
    apart, alone = dgp_rate(table, rows, experts, 1, CORES), dgp_rate(table, rows, experts, 1)
    ours = dgp_rate(table, rows, experts, CORES)
    over_peers = [ours / peer_rate(peer, size, experts // 8) for peer in ["gpytorch", "lapack"]]
    return [ours, *over_peers, CORES * size / faer_seconds / ours, ours / alone, apart / alone]


def main() -> None:
    faer = {row["expert_rows"]: row["faer_seconds"] for row in one_core_rates()[1:]}
    lines = []
    for size, experts in [(128, 4096), (512, 256)]:
        table = first_rows(AIRLINE, size * experts, "rows.parquet")
        # A machine's speed drifts, so the sides alternate, and each figure is the rounds' median.
        rounds = [one_round(table, size, experts, faer[size]) for _ in range(ROUNDS)]
        rates, *ratios = zip(*rounds, strict=True)
        cells = [f"{statistics.median(ratio):.2f} ({min(ratio):.1f} to {max(ratio):.1f})" for ratio in ratios]
        lines.append([size, f"{statistics.median(rates):,.0f}", *cells])
    header = [
        "rows an expert",
        "rows a second",
        "times GPyTorch",
        "times LAPACK",
        "time over faer's",
        "all cores over one",
        "a process a core over one",
    ]
    publish("performance.md", "gradient", header, lines)


if __name__ == "__main__":
    with scratch_folder():
        main()
