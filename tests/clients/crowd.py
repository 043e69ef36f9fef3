"""Many clients at once, and clients that change their minds."""

import csv
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from client import DEADLINE_SECONDS, connect, fails, one, run_checks, wait_until

ENDLESS = "SELECT count(*) FROM sales, generate_series(1, 1000000000000000) WHERE a + value < -9"


def is_working():
    """A statement on a text file holds a converted copy of it for as long as its work lasts."""
    try:
        return any(Path("tmp").rglob("text-*"))
    except FileNotFoundError:
        return is_working()


def check_fifty_clients_get_their_own_answers():
    with open("expected.csv") as file:
        rows = list(csv.DictReader(file))[:50]
    everyone = threading.Barrier(50, timeout=DEADLINE_SECONDS)

    def ask(row):
        with connect() as db:
            everyone.wait()
            sql = "SELECT predicted_y FROM predict(waves, (SELECT %s AS a, %s AS b))"
            (found,) = one(db, sql, [float(row["a"]), float(row["b"])])
            return math.isclose(found, float(row["predicted_y"]), abs_tol=1e-9)

    with ThreadPoolExecutor(50) as pool:
        assert list(pool.map(ask, rows)) == [True] * 50


def check_a_client_that_leaves_frees_its_work():
    wait_until(lambda: not is_working())
    db = connect()
    db.pgconn.send_query(ENDLESS.encode())
    wait_until(is_working)
    db.pgconn.finish()
    wait_until(lambda: not is_working())


def check_queries_are_answered_during_training_until_it_is_cancelled():
    train = """CREATE MODEL slow OPTIONS (target = 'y', method = 'exact', max_iterations = 1000) AS
               SELECT a + sin(value) AS a, b + cos(value) AS b, y FROM sales, generate_series(1, 20)"""
    wait_until(lambda: not is_working())
    with connect() as trainer, connect() as other, ThreadPoolExecutor(1) as pool:
        training = pool.submit(trainer.execute, train)
        wait_until(lambda: is_working() or training.done())
        for _ in range(3):
            assert one(other, "SELECT count(predicted_y) FROM scored") == (200,)
        assert not training.done()
        trainer.cancel_safe(timeout=DEADLINE_SECONDS)
        with fails("57014"):
            training.result()
        assert [row[0] for row in trainer.execute("SHOW MODELS")] == ["waves"]
        # With nothing running, a cancellation must not linger for the next statement.
        trainer.cancel_safe(timeout=DEADLINE_SECONDS)
        assert one(trainer, "SELECT 1") == (1,)
    wait_until(lambda: not is_working())


run_checks(globals())
