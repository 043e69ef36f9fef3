"""Saves tables as other programs do, into the working folder. The argument names one of these functions."""

import base64
import datetime as dt
import json
import sqlite3
import string
import struct
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

STEP = np.arange(40)
FRAME = pd.DataFrame({"x": STEP * 7 % 11 / 8, "y": np.sin(STEP / 6)})


def save_both(frame, name, **options):
    frame.to_csv(f"{name}.csv", **options)
    frame.to_parquet(f"{name}.parquet", **options)


def times():
    frequencies = ["M", "Q", "Q-JUN", "Y", "W", "W-WED", "D", "h"]
    columns = {name: pd.period_range("1969-03-05", periods=40, freq=name) for name in frequencies}
    columns["clock"] = [dt.time(step // 2, step % 2 * 30) for step in range(40)]
    columns["duration"] = pd.to_timedelta((STEP - 5) * 5.5, unit="h")
    for name, values in columns.items():
        save_both(FRAME.assign(v=values), name, index=False)
    pd.DataFrame({"x": [pd.Period("1970-03")]}).to_parquet("x.parquet")


def indexes():
    save_both(FRAME.set_axis(pd.date_range("2024-01-01", periods=40)), "dates")
    save_both(FRAME.set_axis(pd.RangeIndex(1980, 1900, -2, name="year")), "years")
    save_both(FRAME.set_axis(pd.MultiIndex.from_arrays([STEP // 10, STEP % 10])), "levels")
    # As fastparquet stores an index without a name.
    FRAME.set_axis(pd.Index(STEP * 13 % 41, name="index")).to_parquet("shuffled.parquet")


def text():
    for name, delimiter in [("numpy.txt", " "), ("numpy.csv", ",")]:
        np.savetxt(name, FRAME, delimiter=delimiter, header=delimiter.join("xy"))
    Path("printed.txt").write_text(FRAME.to_string(float_format="{:.17g}".format))
    for orient in ["columns", "index", "split", "table"]:
        FRAME.to_json(f"{orient}.json", orient=orient)
    FRAME.to_csv("plain.csv", index=False)
    FRAME.to_csv("packed.zip", index=False)
    with pa.CompressedOutputStream("packed.csv.zst", "zstd") as packed:
        packed.write(Path("plain.csv").read_bytes())
    with zipfile.ZipFile("two.zip", "w") as archive:
        archive.write("plain.csv")
        archive.write("numpy.csv")


def foreign():
    FRAME.to_stata("old.dta", version=114)
    FRAME.to_stata("new.dta", version=118)
    FRAME.to_pickle("frame.pkl")
    FRAME.to_feather("frame.feather")
    FRAME.to_orc("frame.orc")
    FRAME.to_csv("frame.csv.bz2", compression={"method": "bz2", "compresslevel": 1})
    np.save("array.npy", FRAME)
    FRAME.to_sql("frame", sqlite3.connect("frame.db"))
    FRAME.to_csv("frame.csv")
    for name, mode in [("frame.tar", "w"), ("frame.tar.gz", "w:gz")]:
        with tarfile.open(name, mode) as archive:
            archive.add("frame.csv")


def parquet():
    moments = pa.array([dt.datetime(2024, 1, 1, 9, 30, 0, 123456), dt.datetime(9999, 12, 31)])
    table = pa.table({"t": moments})
    pq.write_table(table, "int96.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    # In the footer, the file's count of 6 rows comes just before its list of one row group.
    pq.write_table(pa.table({"n": range(6)}), "six.parquet")
    whole = Path("six.parquet").read_bytes()
    count = whole.index(b"\x16\x0c\x19\x1c")
    Path("uncounted.parquet").write_bytes(whole[: count + 1] + b"\x00" + whole[count + 2 :])
    Path("odd.parquet").write_bytes(whole[: count + 3] + b"\x14" + whole[count + 4 :])


def workbooks():
    import openpyxl
    import xlwt

    book = openpyxl.Workbook()
    book.active.title = "Empty"
    sheet = book.create_sheet("Sales")
    sheet.append(["Sales, by day"])
    sheet.append([])
    sheet.append([None, "day", "at", "took", "price", "zip", "note"])
    sheet.append(
        [None, dt.date(2024, 2, 1), dt.time(9, 30), dt.timedelta(hours=30), 1.234, "01234", 'a "b"\nc']
    )
    sheet.append([None, dt.date(2024, 2, 2), dt.time(17), dt.timedelta(hours=2), 2, "90210", "=A1"])
    book.create_sheet("Costs").append(["cost"])
    book["Costs"].append([7])
    book.create_sheet("Blank")
    book.save("book.xlsx")
    days = FRAME.assign(day=pd.date_range("2024-01-01 06:00", periods=40, freq="36h"))
    days.to_csv("days.csv", index=False)
    days.to_excel("days.xlsx", index=False)
    days.to_excel("days.ods", index=False)
    old = xlwt.Workbook()
    sheet, dated = old.add_sheet("days"), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    for row, cells in enumerate([list(days.columns), *days.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            sheet.write(
                row, column, cell, dated if isinstance(cell, dt.datetime) else xlwt.Style.default_style
            )
    old.save("days.xls")


def commit(table, version, *actions):
    Path(f"{table}/_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def deletion_vector(rows):
    bitmap = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    base85 = string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~"
    z85 = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"
    inline = base64.b85encode(bitmap, pad=True).decode().translate(str.maketrans(base85, z85))
    return {
        "storageType": "i",
        "pathOrInlineDv": inline,
        "sizeInBytes": len(bitmap),
        "cardinality": len(rows),
    }


def lakes():
    from deltalake import DeltaTable, write_deltalake

    def rows(start):
        return pa.table({"n": range(start, start + 6), "shop": ["a/b c", "d", None] * 2})

    write_deltalake("lake/sales", rows(100), partition_by=["shop"])
    write_deltalake("lake/sales", rows(0), mode="overwrite", partition_by=["shop"])
    DeltaTable("lake/sales").create_checkpoint()
    DeltaTable("lake/sales").delete("n = 0")
    wider = rows(6).append_column("extra", [[1.5] * 6])
    write_deltalake("lake/sales", wider, mode="append", schema_mode="merge")

    for table in ["vectors", "escaping"]:
        write_deltalake(table, rows(0))
        log = Path(f"{table}/_delta_log/{0:020}.json").read_text().splitlines()
        (add,) = [action["add"] for action in map(json.loads, log) if "add" in action]
        features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("deletionVectors",))
        changed = (
            {"deletionVector": deletion_vector([1, 4])} if table == "vectors" else {"path": "../a.parquet"}
        )
        commit(
            table,
            1,
            {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
            {"remove": {"path": add["path"], "dataChange": True}},
            {"add": add | changed},
        )
    pq.write_table(rows(0), "a.parquet")
    for name in ["iceberg/metadata/v1.metadata.json", "hudi/.hoodie/hoodie.properties"]:
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text("{}")
        Path(name.split("/")[0], "data").mkdir()
        pq.write_table(rows(0), Path(name.split("/")[0], "data/a.parquet"))


globals()[sys.argv[1]]()
