"""pandas and SQLAlchemy."""

import pandas as pd
import sqlalchemy as sa
from client import run_checks

ENGINE = sa.create_engine("postgresql+psycopg://")


def check_tables_and_columns_are_found():
    inspector = sa.inspect(ENGINE)
    assert sorted(inspector.get_table_names()) == ["notes", "sales"]
    assert inspector.get_view_names() == ["scored"]
    assert "public" in inspector.get_schema_names()
    assert inspector.has_table("sales") and not inspector.has_table("nope")
    columns = [(column["name"], str(column["type"])) for column in inspector.get_columns("sales")]
    assert columns == [(name, "DOUBLE PRECISION") for name in "aby"]


def check_a_reflected_table_is_queried():
    scored = sa.Table("scored", sa.MetaData(), autoload_with=ENGINE)
    query = sa.select(scored.c.a, scored.c.predicted_y).where(scored.c.a > 0).order_by(scored.c.a).limit(5)
    found = pd.read_sql(query, ENGINE)
    assert len(found) == 5 and found.a.min() > 0 and found.a.is_monotonic_increasing


def check_frames_equal_the_command_lines_file():
    expected = pd.read_csv("expected.csv")
    pd.testing.assert_frame_equal(pd.read_sql("SELECT * FROM predict(waves, sales)", ENGINE), expected)
    pd.testing.assert_frame_equal(pd.read_sql_table("sales", ENGINE), expected[["a", "b", "y"]])


def check_an_uploaded_frame_is_scored():
    expected = pd.read_csv("expected.csv").head(3)
    with ENGINE.begin() as connection:
        expected[["a", "b"]].assign(note=["x", None, "it's"]).to_sql("homes", connection, index=False)
        found = pd.read_sql("SELECT * FROM predict(waves, homes) ORDER BY a", connection)
        connection.execute(sa.text("DROP TABLE homes"))
    expected = expected.sort_values("a", ignore_index=True)
    assert list(found.a) == list(expected.a) and set(found.note.dropna()) == {"x", "it's"}
    pd.testing.assert_series_equal(found.predicted_y, expected.predicted_y)


run_checks(globals())
