"""asyncpg, pg8000, ADBC, connectorx and pgcli."""

import asyncio
import datetime as dt
import os
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import adbc_driver_postgresql.dbapi as adbc
import asyncpg
import connectorx
import pandas as pd
import pg8000.native
import pyarrow as pa
from client import connect, one, run_checks

HOST, PORT = os.environ["PGHOST"], int(os.environ["PGPORT"])
URL = f"postgresql://dgp@{HOST}:{PORT}/dgp"
PREDICT = "SELECT * FROM predict(waves, sales)"
NUMBERS = "FROM generate_series(1, 199)"
# As text, 99 would be the greatest of these numbers.
OPEN_PARAMETERS = [
    (f"SELECT max(CASE WHEN value > 1 THEN value ELSE $1 END) {NUMBERS}", [0], 199),
    (f"SELECT max(coalesce(nullif(value, 1), $1)) {NUMBERS}", [0], 199),
    (f"SELECT max(greatest(value, $1)) {NUMBERS}", [20], 199),
    (f"SELECT max(value) FROM (SELECT value {NUMBERS} UNION ALL SELECT $1)", [5], 199),
    (f"SELECT count(*) FROM (SELECT * {NUMBERS} LIMIT $1 OFFSET $2)", [7, 195], 4),
    (f"SELECT max(value::float * $1) {NUMBERS}", [0.5], 99.5),
    (f"SELECT sum(value) {NUMBERS} WHERE value = ANY($1)", [[2, 30]], 32),
    (f"SELECT sum(value) {NUMBERS} WHERE value IN ($1, $2) AND $3", [2, 30, True], 32),
    ("SELECT $1::int + 1", [41], 42),
    ("SELECT round(1.26::float, $1)", [1], 1.3),
    ("SELECT count(*) FROM generate_series($1, $2)", [3, 12], 10),
    ("SELECT $1 || 'x'", ["007"], "007x"),
    ("SELECT $1", ["007"], "007"),
    (
        "SELECT count(*) FROM predict(waves, sales, level => $1, latent => $2) WHERE a > $3",
        [0.5, True, -9.5],
        200,
    ),
]


def check_asyncpg():
    async def work():
        async with asyncpg.create_pool(URL, min_size=1, max_size=1) as pool:
            for sql, values, expected in OPEN_PARAMETERS:
                assert await pool.fetchval(sql, *values) == expected, sql
            assert tuple(await pool.fetchrow("SELECT [1, 2], [0.5], ['a']")) == ([1, 2], [0.5], ["a"])
            await pool.execute(
                "CREATE MODEL bound OPTIONS (target = $1, max_iterations = $2) AS FROM sales", "y", 1
            )
            async with pool.acquire() as db:
                await db.execute("CREATE TEMP TABLE copied (n INT, day DATE)")
                await db.copy_records_to_table("copied", records=[(1, dt.date(2024, 2, 29))])
                assert tuple(await db.fetchrow("SELECT * FROM copied")) == (1, dt.date(2024, 2, 29))

    asyncio.run(work())


def check_pg8000():
    with pg8000.native.Connection("dgp", host=HOST, port=PORT) as db:
        for sql, values, expected in OPEN_PARAMETERS:
            named = {f"p{number}": value for number, value in enumerate(values, 1)}
            assert db.run(sql.replace("$", ":p"), **named) == [[expected]], sql


def check_text_without_a_type_or_a_description():
    """As node-postgres sends every value."""
    with connect() as db:
        for sql, values, expected in OPEN_PARAMETERS:
            texts = [str(value).replace("[", "{").replace("]", "}") for value in values]
            sql = sql.replace("$1", "%s").replace("$2", "%s").replace("$3", "%s")
            assert one(db, sql, texts) == (expected,), sql
        db.execute("CREATE MODEL %s OPTIONS (target = 'y', max_iterations = %s) AS FROM sales", ["007", "1"])
        sql = "SELECT count(*) FROM (FROM predict(%s, sales) LIMIT %s)"
        assert one(db, sql, ["007", "12"]) == (12,)
        assert one(db, f"SELECT count(*) {NUMBERS} WHERE value < %s", ["2.5"]) == (2,)


def check_adbc():
    table = pa.table(
        {
            "n": [1, None],
            "x": [0.1, 1e300],
            "text": ["é", ""],
            "flag": [True, None],
            "day": [dt.date(2024, 2, 29), None],
            "bytes": [b"\0\xff", None],
        }
    )
    with adbc.connect(URL) as db, db.cursor() as cursor:
        pd.testing.assert_frame_equal(pd.read_sql(PREDICT, db), pd.read_csv("expected.csv"))
        assert cursor.adbc_ingest("ingested", table) == 2
        assert cursor.execute("SELECT * FROM ingested").fetch_arrow_table() == table
        assert cursor.execute("SELECT $1 + 1", [41]).fetchall() == [(42,)]


def check_connectorx():
    for protocol in ["binary", "csv"]:
        found = connectorx.read_sql(URL, PREDICT, protocol=protocol)
        pd.testing.assert_frame_equal(found, pd.read_csv("expected.csv"))
    assert connectorx.read_sql(URL, "SELECT 1.50::numeric(5, 2) AS n", return_type="arrow")["n"][
        0
    ].as_py() == Decimal("1.5")


def check_pgcli():
    command = [Path(sys.executable).with_name("pgcli"), URL, "--ping"]
    ended = subprocess.run(
        command, capture_output=True, text=True, env={**os.environ, "TZ": "Etc/UTC"}, check=False
    )
    assert "PONG" in ended.stdout and not ended.stderr, ended

    from pgcli.pgexecute import PGExecute

    db = PGExecute(dsn=URL)
    db.set_timezone("Etc/UTC")
    assert "public" in db.search_path() and "public" in db.schemata()
    assert ("public", "sales") in db.tables() and ("public", "scored") in db.views()
    assert ("public", "sales", "y") in [column[:3] for column in db.table_columns()]
    assert not list(db.foreignkeys()) and db.databases()
    list(db.functions()), list(db.datatypes()), list(db.view_columns())


run_checks(globals())
