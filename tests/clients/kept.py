"""A server with --keep-tables."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import sqlalchemy as sa
from client import connect, fails, one, run_checks


def check_a_plain_upload_is_seen_by_the_next_connection():
    engine = sa.create_engine("postgresql+psycopg://", poolclass=sa.NullPool)
    frame = pd.DataFrame({"key": ["x", None, "it's"], "a": [0.1, 20240131.0, 1e300]})
    frame.to_sql("homes", engine)
    frame.to_sql("homes", engine, if_exists="replace")
    frame.to_sql("homes", engine, if_exists="append")
    found = pd.read_sql("SELECT index, key, a FROM homes", engine, index_col="index").rename_axis(None)
    pd.testing.assert_frame_equal(found, pd.concat([frame, frame]))


def check_writers_lose_nothing():
    def add(writer):
        with connect() as db:
            for _ in range(20):
                db.execute("INSERT INTO tally VALUES (%s, 0)", [writer])
                db.execute("UPDATE tally SET n = n + 1 WHERE writer = -1")

    with connect() as db, ThreadPoolExecutor() as threads:
        db.execute("CREATE TABLE tally (writer INT, n INT); INSERT INTO tally VALUES (-1, 0)")
        db.execute("PREPARE total AS SELECT count(*), sum(n) FROM tally")
        list(threads.map(add, range(4)))
        assert one(db, "EXECUTE total") == (81, 80)


def check_a_failed_statement_changes_nothing():
    with connect() as db, connect() as other:
        db.execute("CREATE TABLE many AS SELECT value AS n FROM generate_series(1, 30000)")
        for change in [
            "UPDATE many SET n = 1 / (20000 - n)",
            "DELETE FROM many WHERE 1 / (20000 - n) = 0",
            "INSERT INTO many SELECT 1 / (20000 - n) FROM many",
            "CREATE OR REPLACE TABLE many AS SELECT 1 / (20000 - n) AS n FROM many",
        ]:
            with fails("22012"):
                db.execute(change)
            for reader in [db, other]:
                assert one(reader, "SELECT sum(n) FROM many") == (450_015_000,), change


def check_temporary_tables_stay_private_and_hide_kept_ones():
    with connect() as db, connect() as other:
        db.execute("CREATE TEMP TABLE draft AS SELECT 'mine' AS whose")
        other.execute("CREATE TABLE draft AS SELECT 'shared' AS whose")
        assert one(db, "FROM draft") == ("mine",)
        with fails("22023", "temporary"):
            db.execute("CREATE VIEW leaky AS FROM draft")
        db.execute("ALTER TABLE draft RENAME TO final")
        assert one(db, "FROM draft") == one(other, "FROM draft") == ("shared",)
        with fails("42P01"):
            other.execute("FROM final")


def check_what_cannot_be_kept_is_refused():
    with connect() as db:
        for change in ["INSERT INTO notes VALUES (2)", "DROP VIEW scored", "ALTER TABLE sales RENAME TO s"]:
            with fails("42501", "--init"):
                db.execute(change)
        with fails("42501"):
            db.execute("COPY (SELECT 1) TO 'models/_tables/log/9999999999.json'")
        with fails("0A000", "UNIQUE"):
            db.execute("CREATE UNIQUE INDEX i ON notes (n)")
        with fails("42703"):
            db.execute("CREATE INDEX i ON notes (nope)")


run_checks(globals())
