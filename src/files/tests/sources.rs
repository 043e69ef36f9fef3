//! Folders, globs, partitions and Parquet schemas.

use super::{Folder, assert_fails, gzip, strings};
use crate::files::{Source, name_damaged_input};
use crate::{Error, ErrorKind};

#[tokio::test]
async fn folders_and_globs_find_the_data_files() {
    let folder = Folder::new();
    for name in ["a.csv", "b[1].CSV", "sub/c.csv", "_SUCCESS", ".d.csv", "_temporary/e.csv", "README.md"] {
        folder.put(&format!("in [x]/{name}"), "x\n1\n");
    }
    for (pattern, expected) in [
        ("", &["a.csv", "b[1].CSV", "c.csv"][..]),
        ("b[1].CSV", &["b[1].CSV"]),
        ("*.csv", &["a.csv"]),
        ("**/*.csv", &["a.csv", "c.csv"]),
        ("s?b", &["c.csv"]),
        ("_temp*/*", &["e.csv"]),
        (".d.csv", &[".d.csv"]),
    ] {
        let source = folder.list(&format!("in [x]/{pattern}")).await.unwrap();
        let names: Vec<_> = source.files().iter().map(|file| file.location.name()).collect();
        assert_eq!(names, expected, "{pattern}");
    }
    let root = Source::root(&folder.address("in [x]/s*/c.csv")).unwrap();
    assert_eq!(root.local_path().unwrap(), folder.path("in [x]"));
}

#[tokio::test]
async fn a_source_without_one_table_is_explained() {
    let folder = Folder::new();
    folder.put("in/sales.csv", "x\n1\n");
    folder.put("in/notes.json", "{}");
    folder.put("empty/_SUCCESS", "");
    assert_eq!(folder.list("in/sale.csv").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_fails(folder.list("in/sale.csv").await, &["does not exist; did you mean `sales.csv`?"]);
    assert_fails(folder.list("in/sales.parquet").await, &["did you mean `sales.csv`?"]);
    assert_fails(folder.list("in/*.tsv").await, &["no data file matches"]);
    assert_fails(folder.list("empty").await, &["holds no"]);
    assert_fails(folder.list("in").await, &["mixes formats", "notes.json", "sales.csv"]);
}

#[tokio::test]
async fn text_files_in_partitions_make_one_table() {
    let mut folder = Folder::new();
    folder.put("in/day=2026-03-01/month=03/n=1/a.csv", "x,y\n1,a\n");
    folder.put("in/day=2026-03-01/month=03/n=1/empty.csv", "");
    folder.put("in/day=2026-03-02/month=03/n=__HIVE_DEFAULT_PARTITION__/a.tsv.gz", gzip("y\tx\nb\t2.5\n"));
    let types = "x Float64, y Utf8, day Date32, month Utf8, n Int64";
    assert_eq!(folder.read("in").await.unwrap(), [types, "1.0|a|2026-03-01|03|1", "2.5|b|2026-03-02|03|∅"]);
    let second =
        folder.query("in/day=*", "SELECT y FROM t WHERE day > '2026-03-01' AND n IS NULL").await.unwrap();
    assert_eq!(second[1..], ["b"]);
    assert_eq!(folder.query("in", "SELECT count(*) FROM t WHERE n = 9").await.unwrap()[1], "0");

    folder.put("hours/at=2026-03-01%2010%3A00%3A00.000000/a.csv", "x\n1\n");
    assert_eq!(folder.read("hours").await.unwrap(), ["x Int64, at Timestamp(µs)", "1|2026-03-01T10:00:00"]);

    folder.hints.numeric = strings(&["month"]);
    let one_day = folder.read("in/day=2026-03-01/month=03").await.unwrap();
    assert_eq!(one_day, ["x Int64, y Utf8, month Int64, n Int64", "1|a|3|1"]);
}

#[tokio::test]
async fn parquet_schemas_are_merged_by_name() {
    let folder = Folder::new();
    let first = "SELECT 1::SMALLINT AS n, 2 AS x, arrow_cast('a', 'Dictionary(Int8, Utf8)') AS s, NULL AS z";
    folder.copy(first, "in/a.parquet", &[]).await.unwrap();
    folder
        .copy("SELECT 'b' AS s, 0.5::REAL AS x, 5000000000 AS n, true AS z, 7 AS extra", "in/b.parquet", &[])
        .await
        .unwrap();
    let types = "n Int64, x Float64, s Utf8, z Boolean, extra Int64";
    assert_eq!(folder.read("in").await.unwrap(), [types, "1|2.0|a|∅|∅", "5000000000|0.5|b|true|7"]);
    assert_eq!(folder.query("in", "SELECT s FROM t WHERE n > 100000").await.unwrap()[1..], ["b"]);

    std::fs::copy(folder.path("in/a.parquet"), folder.path("hive_000000_0")).unwrap();
    assert_eq!(folder.read("hive_000000_0").await.unwrap()[1], "1|2|a|∅");
}

#[tokio::test]
async fn a_bad_parquet_file_is_named() {
    let mut folder = Folder::new();
    folder.copy("SELECT 1 AS n", "in/a.parquet", &[]).await.unwrap();
    folder.copy("SELECT 'one' AS n", "in/b.parquet", &[]).await.unwrap();
    assert_fails(folder.read("in").await, &["column `n` is Int64 in", "a.parquet but Utf8 in", "b.parquet"]);
    folder.hints.unused = strings(&["n"]);
    assert_eq!(folder.read("in").await.unwrap(), ["n Utf8", "1", "one"]);

    let whole = std::fs::read(folder.path("in/a.parquet")).unwrap();
    for length in [0, 3, whole.len() - 10] {
        folder.put("in/b.parquet", &whole[..length]);
        assert_fails(folder.read("in").await, &["b.parquet is not a whole Parquet file"]);
    }
}

#[tokio::test]
async fn a_damaged_page_is_traced_to_its_file() {
    let folder = Folder::new();
    for name in ["in/a.parquet", "in/b.parquet"] {
        folder.copy("SELECT sin(value) AS x FROM range(500)", name, &[]).await.unwrap();
    }
    let whole = std::fs::read(folder.path("in/b.parquet")).unwrap();
    let (source, runtime) = (folder.list("in").await.unwrap(), folder.context.runtime_env());
    // The first page's header, and then its compressed body.
    for range in [4..12, 22..40] {
        let mut damaged = whole.clone();
        damaged[range].fill(0xff);
        folder.put("in/b.parquet", damaged);
        let error = name_damaged_input(folder.read("in").await.unwrap_err(), source.files(), &runtime).await;
        assert!(error.to_string().contains("b.parquet is damaged"), "{error}");
    }
    let unrelated = name_damaged_input(Error::failed("divide by zero"), source.files(), &runtime).await;
    assert_eq!(unrelated.to_string(), "divide by zero");
}
