"""`connect` and what it gives."""

import datetime as dt
import json
import logging
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dgp
import nbclient
import nbformat
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

PROJECT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "dgp"]
TRAIN = "CREATE MODEL prices OPTIONS (target = 'price') AS SELECT * FROM homes"
ENDLESS = "SELECT sum(value % 3) FROM generate_series(1, 1000000000000000)"


def one(result):
    (row,) = result.to_arrow().to_pylist()
    return tuple(row.values())


def test_each_kind_of_frame_scores_as_the_command_does(homes):
    db = dgp.connect()
    db.sql(TRAIN, homes=homes)
    assert set(db.sql("SELECT * FROM feature_info(prices)").to_polars()["feature"]) <= set(homes.columns)
    homes.to_parquet("homes.parquet", index=False)
    command = [*COMMAND, "predict", "homes.parquet", "--model", "prices", "--format", "json"]
    lines = subprocess.run(command, check=True, capture_output=True).stdout.splitlines()
    expected = [json.loads(line)["predicted_price"] for line in lines]
    assert np.std(expected - homes.price) < 6
    categories = pl.from_pandas(homes).with_columns(pl.col("district").cast(pl.Categorical))
    for frame in [
        homes,
        homes.astype({"district": "category"}),
        pl.from_pandas(homes),
        categories,
        pa.table(homes),
    ]:
        result = db.sql("SELECT * FROM predict(prices, new)", new=frame)
        for converted in [result.to_pandas(), result.to_polars(), result.to_arrow()]:
            np.testing.assert_allclose(np.asarray(converted["predicted_price"]), expected, rtol=1e-12)


def test_values_come_back_as_sent():
    db, text = dgp.connect(), "it's \\ '); DROP MODEL m; -- $n é"
    values = {"n": np.int64(-7), "x": 0.1 + 0.2, "text": text, "yes": np.True_, "none": None, "list": (1, 2)}
    assert one(db.sql("SELECT $n, $x, $text, $yes, $none, $list", **values)) == (
        -7,
        0.1 + 0.2,
        text,
        True,
        None,
        [1, 2],
    )
    frame = pd.DataFrame({"id": pd.array([2**62 + 1, None], "Int64"), "day": [dt.date(2024, 2, 29), None]})
    pd.testing.assert_frame_equal(db.sql("FROM t", t=frame).to_pandas(), frame)
    assert db.sql("FROM t", t=frame.set_index("day")).columns == ["day", "id"]
    assert db.sql("FROM t", t=frame[:0]).to_polars().shape == (0, 2)
    assert "4611686018427387905" in repr(db.sql("FROM t", t=frame))


def test_bins_untyped_columns_and_capitals_are_taken():
    db, bins = dgp.connect(), pd.DataFrame({"bin": pd.cut([1], [0, 2])})
    assert one(db.sql('FROM X, "Y"', X=bins, Y=pl.DataFrame({"nothing": [None]}))) == ("(0, 2]", None)


@pytest.mark.parametrize("rows", [30_000, 1_200_000])
def test_predictions_keep_the_frames_order(rows):
    db, x = dgp.connect(threads=3), np.linspace(0, 1, 9)
    db.sql("CREATE MODEL m OPTIONS (target = 'y', method = 'exact') AS FROM t", t=pa.table({"x": x, "y": x}))
    new = pa.table({"x": np.random.default_rng(0).random(rows), "n": np.arange(rows)})
    assert db.sql("FROM predict(m, t)", t=new).to_pandas().n.is_monotonic_increasing


def test_a_frame_is_a_table_for_one_call_only():
    db = dgp.connect()
    db.sql("CREATE VIEW t AS SELECT 1 AS n")
    for rows in [3, 1_000_000]:
        assert one(db.sql("SELECT count(*) FROM t", t=pl.DataFrame({"n": range(rows)}))) == (rows,)
        assert one(db.sql("FROM t")) == (1,)


def test_errors_have_types_and_name_their_cause():
    db = dgp.connect()
    for kind, text, query, named in [
        (dgp.SqlSyntaxError, "SELEC", "SELEC 1", {}),
        (dgp.InputError, "no column `nope`", "SELECT nope", {}),
        (dgp.NotFoundError, "no model `nope`", "FROM model_info(nope)", {}),
        (dgp.AssertionFailedError, "too few", "ASSERT 1 > 2 AS 'too few'", {}),
        (dgp.ExecutionError, "zero", "SELECT 1 / 0", {}),
        (dgp.InputError, "frame `t`.*column mixed", "FROM t", {"t": pd.DataFrame({"mixed": [1, "a"]})}),
        (TypeError, "`x`: expected a table", "SELECT $x", {"x": {}}),
    ]:
        with pytest.raises(kind, match=text):
            db.sql(query, **named)
    db.close()
    with pytest.raises(dgp.InputError, match="closed"):
        db.sql("SELECT 1")
    with pytest.raises(dgp.InputError, match="memory_limit"):
        dgp.connect(memory_limit="lots")


def test_warnings_point_at_the_caller_and_notes_are_logged(homes, caplog, capfd):
    db = dgp.connect()
    with caplog.at_level(logging.INFO, "dgp"):
        db.sql(TRAIN, homes=homes.assign(one=1))
    assert "left out column `one`" in caplog.text
    with pytest.warns(dgp.DgpWarning, match="unknown category") as caught:
        db.sql("FROM predict(prices, new)", new=homes.assign(district="docks"))
    assert caught[0].filename == __file__
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("delay", [0.05, 0.3, 1.5])
@pytest.mark.parametrize("query", [ENDLESS, TRAIN])
def test_ctrl_c_from_another_thread_stops_the_work(query, delay, capsys):
    db = dgp.connect(progress=True)
    db.sql(
        "CREATE VIEW homes AS SELECT sin(value) AS a, cos(value * 3) AS price FROM generate_series(1, 100000000)"
    )
    # The timer can fire only if the call has released the GIL.
    threading.Timer(delay, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        db.sql(query)
    # Statements run in turn, so this one shows that the other has ended.
    assert len(db.sql("SHOW MODELS")) == 0
    assert delay < 1 or "s [" in capsys.readouterr().err


def test_a_forked_process_is_refused_and_does_not_hang():
    def child():
        with pytest.raises(dgp.ExecutionError, match="spawn"):
            db.sql("SELECT 1")

    db = dgp.connect()
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(200)
    assert process.exitcode == 0


@contextmanager
def running(*arguments):
    log = Path(f"{arguments[0]}.log")
    with log.open("w") as file, subprocess.Popen([*COMMAND, *arguments], stderr=file) as process:
        try:
            yield log
        finally:
            process.kill()


def test_a_large_frame_trains_and_scores_on_a_cluster(homes):
    with ExitStack() as stack:
        log, deadline = stack.enter_context(running("scheduler", "--port", "0")), time.monotonic() + 200
        while not (address := re.search(r"df://127.0.0.1:\d+", log.read_text())):
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        stack.enter_context(running("executor", "--scheduler", address[0], "--threads", "2"))
        db = stack.enter_context(dgp.connect("warehouse", address[0]))
        db.sql(TRAIN, homes=homes)
        # 100 MB, which no plan could carry.
        large = pd.concat([homes] * 25).assign(
            note=[np.random.default_rng(n).bytes(10_000) for n in range(10_000)]
        )
        query = "SELECT predicted_price, note FROM predict(prices, new) ORDER BY note"
        assert (
            db.sql(query, new=large).to_arrow() == dgp.connect("warehouse").sql(query, new=large).to_arrow()
        )
        assert "<svg" in db.report("prices", homes).html
    assert [path.name for path in Path("warehouse").iterdir()] == ["prices"]


def test_the_command_keeps_its_exit_codes():
    for arguments, code in [(["--version"], 0), (["nope"], 2), (["sql", "-c", "ASSERT false"], 3)]:
        assert subprocess.run([*COMMAND, *arguments], capture_output=True, check=False).returncode == code


def test_the_example_notebook_runs_and_shows_a_report(monkeypatch):
    monkeypatch.setenv("JUPYTER_RUNTIME_DIR", os.getcwd())
    monkeypatch.setenv("IPYTHONDIR", os.getcwd())
    notebook = nbformat.read(PROJECT / "examples/homes.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    pages = [
        output.get("data", {}).get("text/html", "")
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    ]
    assert any(page.startswith("<iframe") and "&lt;svg" in page for page in pages)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_in_the_manual_runs(page):
    subprocess.run([*COMMAND, "run", PROJECT / "pipelines/sample_sales.sql"], check=True)
    blocks = re.findall(r"```python\n(.*?)```", (PROJECT / page).read_text(), re.DOTALL)
    assert blocks
    subprocess.run([sys.executable, "-c", "\n".join(blocks)], check=True)
