"""psycopg: parameters, types, models, transactions, cursors and errors."""

import datetime as dt
import math
from decimal import Decimal

from client import connect, fails, one, run_checks

PREDICT = "SELECT predicted_y FROM predict(%s, (SELECT %s AS a, %s AS b), level => %s)"
VALUES = [
    None,
    True,
    -7,
    2**40,
    -(2**63),
    0.1 + 0.2,
    -1e300,
    -math.inf,
    Decimal("-12345.06700"),
    Decimal("0.00001"),
    "",
    "it's \\ '); DROP MODEL waves; -- $1 é",
    b"\x00\xff",
    dt.date(1969, 7, 20),
    dt.time(1, 2, 3, 4),
    dt.datetime(2024, 2, 29, 12, 0, 1, 5),
    dt.datetime(2024, 2, 29, 12, tzinfo=dt.timezone(dt.timedelta(hours=5, minutes=30))),
    dt.timedelta(days=2, seconds=3),
    -dt.timedelta(hours=1, microseconds=5),
    [1, None, -3],
    [0.5, 2.0],
    ["a,b", 'q"\\', "NULL", "", " c "],
]


def check_values_come_back_as_sent():
    with connect() as db:
        for placeholder, binary in [("%t", False), ("%b", True)]:
            # In text, psycopg gives a list of strings no type, and so it is one string.
            values = VALUES if binary else VALUES[:-1]
            found = one(db, "SELECT " + ", ".join([placeholder] * len(values)), values, binary=binary)
            wrong = [(got, sent) for got, sent in zip(found, values, strict=True) if got != sent]
            assert not wrong, (placeholder, wrong)
        assert one(db, "SELECT %s, %s, 5 -%s, %s::text", [1, 1, -2, -3]) == (1, 1, 7, "-3")
        assert one(db, "SELECT count(*) FROM generate_series(1, 9) WHERE value = ANY(%s)", [[2, 3]]) == (2,)


def check_like_takes_any_escape():
    sql = "SELECT column1 FROM (VALUES ('a_/\\'), ('ab/\\'), ('a_\\\\')) WHERE column1 LIKE %s ESCAPE '/'"
    with connect() as db:
        assert one(db, sql, ["a/_//\\"]) == ("a_/\\",)


def check_types_that_postgresql_lacks():
    sql = """SELECT arrow_cast(-3, 'Int8'), arrow_cast(1.5, 'Float16'), {'a': 1}, [[1], [2]],
                    arrow_cast('x', 'Dictionary(Int32, Utf8)'), CAST(NULL AS INTERVAL)"""
    with connect() as db:
        for binary in [False, True]:
            assert one(db, sql, binary=binary) == (-3, 1.5, "{a: 1}", "[[1], [2]]", "x", None)
        assert one(db, "SELECT %s", [10**35]) == (10**35,)


def check_a_promotion_is_seen_by_a_prepared_statement():
    train = """CREATE OR REPLACE MODEL %s OPTIONS (target = %s, max_iterations = %s, method = 'exact', promote = %s)
               AS SELECT a, b, y + %s AS y FROM sales"""
    with connect() as trainer, connect() as reader:
        notices = []
        trainer.add_notice_handler(lambda notice: notices.append(notice.message_primary))

        def predict():
            return one(reader, PREDICT, ["shifted", 0.5, -0.5, 0.9], prepare=True)[0]

        assert trainer.execute(train, ["shifted", "y", 2, True, 0]).statusmessage == "CREATE MODEL"
        first = predict()
        trainer.execute(train, ["shifted", "y", 2, False, 100])
        assert predict() == first
        assert one(trainer, "PROMOTE MODEL %s", ["shifted@2"], binary=True)[:4] == ("shifted", 2, True, 1)
        assert abs(predict() - first - 100) < 1e-3
        trainer.execute("ROLLBACK MODEL shifted")
        assert predict() == first
        assert "trained shifted@1" in notices and "trained shifted@2" in notices


def check_notes_and_warnings_reach_their_own_client():
    gaps = "SELECT a, b, 1 AS one, CASE WHEN a > 0 THEN y END AS y FROM sales"
    with connect() as db, connect() as other:
        notices, theirs = [], []
        db.add_notice_handler(lambda notice: notices.append(f"{notice.severity}: {notice.message_primary}"))
        other.add_notice_handler(theirs.append)
        db.execute(f"CREATE MODEL gaps OPTIONS (target = 'y') AS {gaps}")
        assert any(text.startswith("WARNING") and "skipped" in text for text in notices), notices
        assert any(text.startswith("NOTICE: left out column `one`") for text in notices), notices
        one(db, f"SELECT * FROM evaluate(gaps, ({gaps}))")
        assert any("have no finite `y`" in notice for notice in notices), notices
        db.execute("DROP MODEL gaps")
        assert one(other, "SELECT 1") == (1,) and not theirs


def check_connections_do_not_share_changes():
    with connect() as first:
        notices = []
        first.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        assert first.execute("INSERT INTO notes VALUES (%s), (%s)", [2, 3]).rowcount == 2
        assert "only this connection sees the change" in notices[0]
        first.execute("DROP TABLE sales; CREATE VIEW mine AS SELECT 1")
        with connect() as second:
            assert one(second, "SELECT (SELECT count(*) FROM notes) AS notes, count(*) FROM sales") == (
                1,
                200,
            )
            with fails("42P01", "--keep-tables"):
                second.execute("SELECT * FROM mine")
        assert one(first, "SELECT count(*) FROM notes") == (3,)
        first.execute("DISCARD ALL")
        assert one(first, "SELECT count(*) FROM notes") == (1,)


def check_transactions():
    with connect(autocommit=False) as db:
        notices = []
        db.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        db.execute("SELECT 1", prepare=True)
        with fails("22012"), db.transaction():
            db.execute("SELECT 1 / 0")
        assert db.info.transaction_status.name == "INTRANS"
        with fails("P0004", "too few"):
            db.execute("ASSERT (SELECT count(*) FROM sales) > 999 AS 'too few'")
        with fails("25P02"):
            db.execute("DROP MODEL waves")
        db.rollback()
        assert db.info.transaction_status.name == "IDLE" and not notices
        db.execute("INSERT INTO notes VALUES (2)")
        db.rollback()
        assert "nothing was undone" in notices[0]


def check_a_read_only_transaction_changes_nothing():
    changes = [
        "COPY sales TO 'frozen.csv'",
        "DROP MODEL waves",
        "INSERT INTO own VALUES (2)",
        "EXECUTE adding",
        "SELECT 1 AS n INTO other",
        "ALTER TABLE own RENAME TO other",
    ]
    with connect() as db:
        db.execute("CREATE TABLE own (n INT); PREPARE adding AS INSERT INTO own VALUES (2)")
        for start in [
            "BEGIN ISOLATION LEVEL SERIALIZABLE, READ ONLY",
            "BEGIN; SET TRANSACTION READ ONLY",
            "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
        ]:
            for change in changes:
                db.execute(start)
                assert one(db, "SHOW transaction_read_only") == ("on",)
                with fails("25006"):
                    db.execute(change)
                db.execute("ROLLBACK")
        db.execute("BEGIN READ WRITE; INSERT INTO own VALUES (3); COMMIT")
        db.execute("RESET default_transaction_read_only; BEGIN READ ONLY; COMMIT; INSERT INTO own VALUES (4)")
        assert one(db, "SELECT sum(n) FROM own") == (7,)


def check_types_and_names_are_postgresqls():
    with connect() as db:
        db.execute("SET TIME ZONE 'UTC'")
        db.execute(
            "CREATE TABLE t (index FLOAT, key FLOAT(10), at TIMESTAMPTZ, n INT, name TEXT, list INT[])"
        )
        db.execute("INSERT INTO dgp.public.t (index) VALUES (20240131)")
        assert one(db, 'SELECT 20240131::float, index FROM "dgp"."public"."t"') == (20240131, 20240131)
        sql = "SELECT c.data_type FROM information_schema.columns c WHERE table_name = 't' ORDER BY ordinal_position"
        names = ["double precision", "real", "timestamp with time zone", "integer", "text", "ARRAY"]
        assert [name for (name,) in db.execute(sql)] == names


def check_results_are_streamed():
    with connect(autocommit=False) as db:
        with db.cursor("endless") as cursor:
            cursor.execute("SELECT value FROM generate_series(1, %s)", [10**15])
            assert cursor.fetchmany(2) == [(1,), (2,)]
            assert cursor.fetchmany(9000)[-1] == (9002,)
        with db.cursor("short") as cursor:
            cursor.execute("SELECT value FROM generate_series(1, 3)")
            assert (cursor.fetchone(), cursor.fetchall(), cursor.fetchall()) == ((1,), [(2,), (3,)], [])
        rows = db.cursor().stream("SELECT value FROM generate_series(1, 1000000000000000)")
        assert next(rows) == (1,)
        rows.close()


def check_settings():
    with connect(application_name="notebook") as db:
        assert one(db, "SHOW application_name") == ("notebook",)
        db.execute("SET TIME ZONE 'Asia/Tokyo'; SET extra_float_digits = 3")
        assert one(db, "SELECT current_setting('TimeZone'), current_schema") == ("Asia/Tokyo", "public")
        (instant,) = one(db, "SELECT CAST('2024-01-01 09:00:00' AS TIMESTAMPTZ)")
        assert instant == dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
        db.execute("SET statement_timeout = '50ms'")
        with fails("57014", "timeout"):
            db.execute("SELECT sum(value % 3) FROM generate_series(1, 1000000000000000)")


def check_sqlstates():
    cases = [
        ("42601", "SELEC 1"),
        ("42703", "SELECT nope FROM sales"),
        ("42P01", "SELECT * FROM nope"),
        ("42P07", "CREATE TABLE notes (n INT)"),
        ("42883", "SELECT nope(1)"),
        ("42883", "SELECT * FROM nope(1)"),
        ("42704", "SELECT * FROM predict(nope, sales)"),
        ("42710", "CREATE MODEL waves OPTIONS (target = 'y') AS SELECT * FROM sales"),
        ("58P01", "SELECT * FROM 'nope.csv'"),
        ("22P02", "SELECT CAST('x' AS INT)"),
        ("22023", "SELECT * FROM predict(waves, sales, level => 2)"),
        ("22023", "SET client_encoding = 'LATIN1'"),
        ("34000", "FETCH 1 FROM nope"),
        ("0A000", "ALTER TABLE notes ADD COLUMN m INT"),
        ("42501", "DELETE FROM notes"),
        ("42501", "UPDATE notes SET n = 2"),
        ("54000", "SELECT '" + "x" * (17 << 20) + "'"),
    ]
    with connect() as db:
        for sqlstate, sql in cases:
            with fails(sqlstate):
                db.execute(sql)
        assert one(db, "SELECT 1") == (1,)


run_checks(globals())
