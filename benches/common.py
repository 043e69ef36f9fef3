"""What the benchmarks share: running dgp, timing it, making tables and writing results into the docs."""

import json
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
DGP = os.environ.get("DGP", str(Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release/dgp"))
DATA = Path(os.environ.get("DGP_DATA", ROOT.parent / "shared/data")).resolve()
TARGETS = {
    "kin40k": "y",
    "protein": "y",
    "elevators": "y",
    "satellite": "temp",
    "housing": "median_house_value",
    "airline": "delay",
}
BUSINESS_TARGETS = {
    "ames": "Sale_Price",
    "cars": "price",
    "wages": "wage",
    "concrete": "compressive_strength",
    "insurance": "charges",
    "taxis": "fare",
}

Row = dict[str, Any]


@dataclass
class Run:
    rows: list[Row]
    seconds: float
    peak_mib: float
    cpu_seconds: float


def measure(command: Sequence[object], limit: float = 86_400) -> Run:
    """Runs a command that prints JSON Lines. Raises TimeoutError if it is still running after `limit` seconds."""
    with tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        child = subprocess.Popen([str(part) for part in command], stdout=output)
        timer = threading.Timer(limit, child.kill)
        timer.start()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        timer.cancel()
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise (
                TimeoutError
                if seconds >= limit
                else subprocess.CalledProcessError(child.returncode, child.args)
            )
        output.seek(0)
        rows = [json.loads(line) for line in output if line.startswith(b"{")]
        return Run(rows, seconds, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime)


def dgp(*arguments: object, **options: object) -> Run:
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    return measure([DGP, *arguments, *flags, "--quiet", "--format=json"])


def sql(text: str) -> list[Row]:
    return dgp("sql", "-c", text).rows


def quoted(path: object) -> str:
    return "'" + str(path).replace("'", "''") + "'"


def require_scored(output: str, rows: int) -> None:
    scored = sql(f"SELECT count(predicted_y) AS n FROM {quoted(output)}")[0]["n"]
    if scored != rows:
        raise SystemExit(f"{scored} rows were scored, not {rows}")


def first_rows(source: Path, count: int, name: str) -> str:
    """Saves the start of a table whose rows are in random order."""
    # On more threads, LIMIT keeps whichever rows arrive first.
    dgp("sql", "-c", f"COPY (SELECT * FROM {quoted(source)} LIMIT {count}) TO '{name}'", threads=1)
    return name


def step_seconds(model: str) -> list[float]:
    """How long each evaluation of the likelihood and its gradient took, through the whole query."""
    return [row["seconds"] for row in sql(f"SELECT seconds FROM training_info({model})")]


def simulate(name: str, rows: int, seed: int = 0) -> str:
    """Saves a table of eight uniform inputs and a smooth target with noise."""
    draws = ", ".join(
        f"gp_hash(gp_point(value), 0, {9 * seed + i}) / 4.611686e18 - 1 AS x{i}" for i in range(9)
    )
    inputs = ", ".join(f"x{i}" for i in range(8))
    target = "sin(2 * x0 + x1) + x2 * x3 + cos(x4 + x5 - x6) + 0.5 * x7 + 0.2 * x8"
    sql(
        f"COPY (SELECT {inputs}, {target} AS y FROM (SELECT {draws} FROM generate_series(1, {rows}))) TO '{name}'"
    )
    return name


def one_core_rates() -> list[Row]:
    """The lines of the numerics crate's benchmark: faer's matrix multiply, then one line an expert size."""
    prebuilt = os.environ.get("DGP_EXPERT_BENCH")
    cargo = ["cargo", "bench", "--quiet", "--manifest-path", ROOT / "Cargo.toml", "--bench", "expert"]
    return measure([prebuilt] if prebuilt else cargo).rows


@contextmanager
def scratch_folder() -> Iterator[None]:
    """Works in a temporary folder, which holds the tables and the warehouse."""
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        yield
        os.chdir(ROOT)


def publish(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a table, and puts it between the marks `<!-- name -->` and `<!-- end -->` of a page in docs/."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    print(table, flush=True)
    path, mark = ROOT / "docs" / page, f"<!-- {name} -->\n"
    before, after = path.read_text().split(mark)
    path.write_text(before + mark + table + after[after.index("<!-- end -->") :])
