"""psqlODBC, through pyodbc."""

import os

import pyodbc

db = pyodbc.connect(
    f"Driver=PostgreSQL Unicode;Server=127.0.0.1;Port={os.environ['PGPORT']};UID=dgp;Database=dgp"
)
NUMBERS = "FROM generate_series(1, 199)"
for sql, values, expected in [
    (f"SELECT max(CASE WHEN value > 1 THEN value ELSE ? END) {NUMBERS}", [0], 199),
    (f"SELECT max(value::float * ?) {NUMBERS}", [0.5], 99.5),
    ("SELECT ?::int + 1", [41], 42),
    ("SELECT count(*) FROM (SELECT * FROM predict(prices, 'sales.csv', level => ?) LIMIT ?)", [0.9, 7], 7),
]:
    assert db.execute(sql, values).fetchval() == expected, sql

db.execute("CREATE TABLE notes (n INT, note TEXT)")
db.cursor().executemany("INSERT INTO notes VALUES (?, ?)", [(1, "é"), (2, None)])
assert [tuple(row) for row in db.execute("SELECT * FROM notes")] == [(1, "é"), (2, None)]
assert "notes" in [table.table_name for table in db.cursor().tables()]
assert [column.column_name for column in db.cursor().columns("notes")] == ["n", "note"]
