"""What the checks share. They run in the server's folder, and find it by libpq's PG variables."""

import sys
import time
import traceback
from contextlib import contextmanager

import psycopg

DEADLINE_SECONDS = 200


def connect(**options):
    return psycopg.connect(**{"autocommit": True, **options})


def one(connection, sql, parameters=None, **options):
    (row,) = connection.execute(sql, parameters, **options).fetchall()
    return row


@contextmanager
def fails(sqlstate, text=""):
    try:
        yield
    except psycopg.Error as error:
        assert error.sqlstate == sqlstate and text in str(error), (error.sqlstate, str(error))
    else:
        raise AssertionError(f"expected {sqlstate}")


def wait_until(condition):
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def run_checks(names):
    """Runs every `check_` function, so that one failure does not hide the next."""
    checks = [check for name, check in names.items() if name.startswith("check_")]
    failures = 0
    for check in checks:
        try:
            check()
        except Exception:  # noqa: BLE001
            failures += 1
            traceback.print_exc()
    sys.exit(1 if failures or not checks else 0)
