"""`COPY` to and from the client, with psycopg."""

import datetime as dt
import math
from decimal import Decimal

from client import connect, fails, one, run_checks

COLUMNS = {
    "int8": [-(2**63), 7, None],
    "float8": [0.1 + 0.2, -math.inf, None],
    "text": ['a,"b"\t\\N\r\né\\', "", None],
    "varchar": ["\\.", "\\N", " x "],
    "bool": [True, False, None],
    "numeric": [Decimal("-12345.067"), Decimal("0.00001"), None],
    "bytea": [b"\x00\xff", b"", None],
    "date": [dt.date(1969, 7, 20), dt.date(2024, 2, 29), None],
    "timestamp": [dt.datetime(2024, 2, 29, 12, 0, 1, 5), dt.datetime(1999, 1, 1), None],
    "timestamptz": [dt.datetime(2024, 2, 29, tzinfo=dt.timezone(dt.timedelta(hours=5))), None, None],
    "interval": [dt.timedelta(days=2, seconds=3), -dt.timedelta(hours=1), None],
    "int8[]": [[1, None], [], None],
    "text[]": [["a,b", 'q"\\', "NULL"], [""], None],
}
ROWS = list(zip(*COLUMNS.values(), strict=True))
CREATE = "CREATE OR REPLACE TABLE t (" + ", ".join(f"c{n} {kind}" for n, kind in enumerate(COLUMNS)) + ")"


def send(db, statement, data):
    with db.cursor().copy(statement) as copy:
        # Messages end anywhere, even within a character.
        for start in range(0, len(data), 7):
            copy.write(data[start : start + 7])


def receive(db, statement):
    with db.cursor().copy(statement) as copy:
        return b"".join(bytes(block) for block in copy)


def check_the_drivers_rows_go_in_and_come_out():
    with connect() as db:
        db.execute("SET TIME ZONE 'Asia/Tokyo'")
        for options in ["", "(FORMAT BINARY)"]:
            cursor = db.execute(CREATE)
            with cursor.copy(f"COPY t FROM STDIN {options}") as copy:
                copy.set_types(list(COLUMNS))
                for row in ROWS:
                    copy.write_row(row)
            assert cursor.rowcount == 3 and db.execute("FROM t").fetchall() == ROWS, db.execute(
                "FROM t"
            ).fetchall()
            with cursor.copy(f"COPY t TO STDOUT {options}") as copy:
                copy.set_types(list(COLUMNS))
                assert list(copy.rows()) == ROWS
        for options in [
            "CSV HEADER",
            "WITH (FORMAT csv, DELIMITER ';', NULL 'NA', ESCAPE '\\')",
            "DELIMITER AS '|'",
        ]:
            data = receive(db, f"COPY (SELECT * FROM t) TO STDOUT {options}")
            db.execute(CREATE)
            send(db, f"COPY t FROM STDIN {options}", data)
            assert db.execute("FROM t").fetchall() == ROWS, options


def check_formats_are_postgresqls():
    with connect() as db:
        db.execute("CREATE TABLE t (key INT DEFAULT 5, a TEXT, b TEXT)")
        send(db, "COPY public.t (b, a) FROM STDIN CSV HEADER", b'b,a\r\n"x\n""y""",\r\n"",z')
        send(db, "COPY t FROM STDIN", b"1\t\\101\\x42\\q\t\\N\n\\.\n")
        assert db.execute("FROM t").fetchall() == [(5, None, 'x\n"y"'), (5, "z", ""), (1, "ABq", None)]
        assert receive(db, "COPY t (a, b) TO STDOUT CSV HEADER") == b'a,b\n,"x\n""y"""\nz,""\nABq,\n'


def check_a_refused_copy_adds_nothing_and_keeps_the_connection():
    good = b"1,a\n" * 9000
    with connect() as db:
        db.execute("CREATE TABLE t (n INT, a TEXT)")
        for sqlstate, text, statement, data in [
            ("22P02", "row 9001, column `n`", "t FROM STDIN CSV", good + b"1.5,b\n"),
            ("22P02", "row 1, column `a`", "t FROM STDIN CSV", b"1,\xff\n"),
            ("22P04", "row 2: it has 3 values", "t FROM STDIN CSV", b"1,a\n1,a,b\n"),
            ("22P04", "never closed", "t FROM STDIN CSV", b'1,"a\n2,b\n'),
            ("22P04", "more data follow", "t FROM STDIN", b"\\.\n1\ta\n"),
            ("22P04", "binary format", "t FROM STDIN BINARY", good),
            (
                "22P04",
                "row 1: the data end",
                "t FROM STDIN BINARY",
                b"PGCOPY\n\xff\r\n" + bytes(10) + b"\2\0",
            ),
            ("42P01", "nope", "nope FROM STDIN", b""),
            ("42703", "nope", "t (nope) FROM STDIN", b""),
            ("0A000", "options", "t FROM STDIN (ON_ERROR ignore)", b""),
        ]:
            with fails(sqlstate, text):
                send(db, f"COPY {statement}", data)
        try:
            with db.cursor().copy("COPY t FROM STDIN") as copy:
                copy.write_row((1, "a"))
                raise KeyError
        except KeyError:
            pass
        with fails("22012"):
            receive(db, "COPY (SELECT 1 / (20000 - value) FROM generate_series(1, 30000)) TO STDOUT")
        assert one(db, "SELECT count(*) FROM t") == (0,)


run_checks(globals())
