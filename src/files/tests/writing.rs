//! Output formats, atomic replacement and partitions.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, stream};
use object_store::memory::InMemory;

use super::{Folder, assert_fails};
use crate::files::{Encoder, FileFormat, Output, WriteOptions};
use crate::storage::Location;

const DAYS: &str = "SELECT * FROM (VALUES (1, 'mon'), (2, 'tue'), (3, 'mon')) AS t(x, day)";

/// Every file below a folder, hidden ones too.
fn files_in(folder: &Path) -> Vec<String> {
    let pattern = format!("{}/**/*", glob::Pattern::escape(folder.to_str().unwrap()));
    let files = glob::glob(&pattern).unwrap().map(Result::unwrap).filter(|path| path.is_file());
    files.map(|path| path.strip_prefix(folder).unwrap().display().to_string()).collect()
}

/// The rows, and then whatever `last` does.
fn followed_by(
    rows: SendableRecordBatchStream,
    last: impl Future<Output = DataFusionError> + Send + 'static,
) -> SendableRecordBatchStream {
    Box::pin(RecordBatchStreamAdapter::new(
        rows.schema(),
        rows.chain(stream::once(async { Err(last.await) })),
    ))
}

#[tokio::test]
async fn every_format_reads_back_the_same() {
    let folder = Folder::new();
    let sql = "SELECT * FROM (VALUES ('007', 0.1, DATE '2024-01-31', 'a,\"b\"\nc'), ('+4915112345678', NULL, NULL, 'é')) \
               AS t(id, x, day, note)";
    let expected = [
        "id Utf8, x Float64, day Date32, note Utf8",
        "007|0.1|2024-01-31|a,\"b\"\nc",
        "+4915112345678|∅|∅|é",
    ];
    for name in ["o.parquet", "o.CSV", "o.tsv", "o.csv.gz", "o.jsonl", "o.ndjson.gz", "plain", "slash.csv/"] {
        for _ in 0..2 {
            assert_eq!(folder.copy(sql, name, &[]).await.unwrap(), 2);
        }
        assert_eq!(folder.read(name).await.unwrap(), expected, "{name}");
    }
    assert!(std::fs::read(folder.path("o.csv.gz")).unwrap().starts_with(b"\x1f\x8b"));
    let json = std::fs::read_to_string(folder.path("o.jsonl")).unwrap();
    assert!(json.ends_with("{\"id\":\"+4915112345678\",\"x\":null,\"day\":null,\"note\":\"é\"}\n"), "{json}");
    for name in ["none.csv", "none.parquet"] {
        folder.copy("SELECT 'a' AS x WHERE false", name, &[]).await.unwrap();
        assert_eq!(folder.read(name).await.unwrap(), ["x Utf8"]);
    }
}

#[tokio::test]
async fn formulas_are_inert_unless_kept() {
    let sql =
        "SELECT '=1+1' AS \"@a\", ' +cmd|x' AS b, '-2+3' AS c, -2 AS d, '-2.5' AS e, '+1 (555) 010-99' AS f";
    let batch = Folder::new().rows(sql).await.next().await.unwrap().unwrap();
    let csv = |options: &WriteOptions| {
        let mut encoder = Encoder::new(FileFormat::Csv, &batch.schema(), options).unwrap();
        String::from_utf8(encoder.encode(&batch).unwrap()).unwrap()
    };
    let mut options = WriteOptions::default();
    assert_eq!(csv(&options), "'@a,b,c,d,e,f\n'=1+1,' +cmd|x,'-2+3,-2,-2.5,+1 (555) 010-99\n");
    options.set("keep_formulas", "true").unwrap();
    assert_eq!(csv(&options), "@a,b,c,d,e,f\n=1+1, +cmd|x,-2+3,-2,-2.5,+1 (555) 010-99\n");
}

#[tokio::test]
async fn a_failed_or_cancelled_write_leaves_the_earlier_output() {
    for (name, keys) in [("out.csv", &[][..]), ("out", &["day"])] {
        let folder = Folder::new();
        folder.copy("SELECT 9 AS x, 'mon' AS day", name, keys).await.unwrap();
        let before = files_in(folder.root.path());

        let failing =
            followed_by(folder.rows(DAYS).await, async { DataFusionError::Execution("broke".into()) });
        assert_fails(folder.write(name, keys, failing).await, &["broke"]);

        let (reached, all_rows_taken) = tokio::sync::oneshot::channel();
        let stalling = followed_by(folder.rows(DAYS).await, async {
            reached.send(()).unwrap();
            std::future::pending().await
        });
        tokio::select! {
            outcome = folder.write(name, keys, stalling) => panic!("it ended: {outcome:?}"),
            _ = all_rows_taken => {}
        }
        assert_eq!(files_in(folder.root.path()), before);
        assert_eq!(folder.read(name).await.unwrap()[1..], ["9|mon"]);
    }
}

#[tokio::test]
async fn writing_partitions_again_replaces_only_those() {
    let folder = Folder::new();
    folder.context.register_object_store(&"s3://bucket".parse().unwrap(), Arc::new(InMemory::new()));
    for name in ["out", "out.csv.gz", "s3://bucket/out"] {
        folder.copy(DAYS, name, &["DAY"]).await.unwrap();
        folder.copy("SELECT 4 AS x, 'mon' AS day", name, &["day"]).await.unwrap();
        assert_eq!(folder.read(name).await.unwrap(), ["x Int64, day Utf8", "4|mon", "2|tue"], "{name}");
        assert_fails(folder.copy(DAYS, name, &["x"]).await, &["other partitions"]);
    }
    assert_eq!(files_in(&folder.path("out")), ["day=mon/part-dgp.parquet", "day=tue/part-dgp.parquet"]);
    assert_fails(folder.copy(DAYS, "out", &[]).await, &["other partitions"]);
    assert_fails(folder.copy(DAYS, "new", &["dai"]).await, &["did you mean `day`?"]);
    assert_fails(folder.copy(DAYS, "new", &["day", "x"]).await, &["no column would be left"]);
}

#[tokio::test]
async fn a_large_object_is_uploaded_in_parts() {
    let folder = Folder::new();
    folder.context.register_object_store(&"s3://bucket".parse().unwrap(), Arc::new(InMemory::new()));
    let sql = "SELECT value AS n, repeat('x', 1000000) AS filler FROM range(18)";
    folder.copy(sql, "s3://bucket/big.jsonl", &[]).await.unwrap();
    let file = folder.list("s3://bucket/*.jsonl").await.unwrap().files()[0].location.clone();
    let bytes = file.read(&folder.context.runtime_env()).await.unwrap();
    let row = |n| format!("{{\"n\":{n},\"filler\":\"{}\"}}\n", "x".repeat(1_000_000));
    assert!(bytes == (0..18).map(row).collect::<String>());
}

#[tokio::test]
async fn partition_values_stay_text() {
    let folder = Folder::new();
    let values = ["../../up", "a/b=c%20", "", " é*", "__HIVE_DEFAULT_PARTITION__", "line\nbreak"];
    let rows: Vec<_> = values.iter().enumerate().map(|(n, value)| format!("({n}, '{value}')")).collect();
    let sql = format!("SELECT * FROM (VALUES {}, (9, NULL)) AS t(n, \".k\")", rows.join(", "));
    folder.copy(&sql, "deep/out", &[".k"]).await.unwrap();
    let table = folder.query("deep/out", "SELECT \".k\" FROM t ORDER BY n").await.unwrap();
    assert_eq!(table[1..], [&values[..], &["∅"]].concat());
    let files = files_in(folder.root.path());
    assert!(
        files.iter().all(|file| file.starts_with("deep/out/") && file.split('/').count() == 4),
        "{files:?}"
    );
}

#[tokio::test]
async fn an_interrupted_replacement_is_refused_until_it_is_rerun() {
    let folder = Folder::new();
    // A folder in the file's place makes the second of the two renames fail.
    std::fs::create_dir_all(folder.path("out/day=tue/part-dgp.parquet")).unwrap();
    assert_fails(folder.copy(DAYS, "out", &["day"]).await, &["day=tue"]);
    for source in ["out", "out/day=mon", "out/*/*.parquet"] {
        assert_fails(folder.read(source).await, &["interrupted"]);
    }
    std::fs::remove_dir(folder.path("out/day=tue/part-dgp.parquet")).unwrap();
    folder.copy(DAYS, "out", &["day"]).await.unwrap();
    assert_eq!(folder.read("out").await.unwrap()[1..], ["1|mon", "3|mon", "2|tue"]);
}

#[tokio::test]
async fn files_of_other_programs_are_neither_doubled_nor_removed() {
    let folder = Folder::new();
    folder.copy("SELECT 9 AS x", "out/day=mon/theirs.parquet", &[]).await.unwrap();
    assert_fails(folder.copy(DAYS, "out", &["day"]).await, &["day=mon already holds theirs.parquet"]);
    folder.copy("SELECT 1 AS x, 'wed' AS day", "out", &["day"]).await.unwrap();
    assert_eq!(folder.read("out").await.unwrap()[1..], ["9|mon", "1|wed"]);
}

#[cfg(unix)]
#[tokio::test]
async fn an_input_is_never_overwritten() {
    let folder = Folder::new();
    folder.put("in/a.csv", "x\n1\n");
    std::os::unix::fs::symlink(folder.path("in/a.csv"), folder.path("soft.csv")).unwrap();
    std::os::unix::fs::symlink(folder.path("in"), folder.path("alias")).unwrap();
    std::fs::hard_link(folder.path("in/a.csv"), folder.path("hard.csv")).unwrap();
    let source = folder.list("in").await.unwrap();
    let check =
        |name| Output::new(&folder.address(name), None, vec![]).unwrap().refuse_overwriting(source.files());
    for name in ["in/a.csv", "in/../in/a.csv", "in", "soft.csv", "hard.csv", "alias/a.csv", "alias/"] {
        assert_fails(check(name), &["would overwrite the input"]);
    }
    check("in/b.csv").unwrap();
}

#[test]
fn an_unusable_output_is_refused_before_any_work() {
    let folder = Folder::new();
    folder.put("file", "");
    for (name, format, phrase) in [
        ("out.xlsx", None, "end its name in"),
        ("out.parquet", Some("CSV"), "does not fit"),
        ("out", Some("avro"), "not a format"),
        ("out.parquet.gz", None, "drop the .gz"),
        ("file", None, "a file has that name"),
        ("file/out.csv", None, "is a file"),
    ] {
        assert_fails(Output::new(&folder.address(name), format, vec![]), &[phrase]);
    }
}

#[tokio::test]
async fn of_two_rival_writes_in_parts_a_reader_gets_one_or_an_error() {
    let folder = Folder::new();
    let (runtime, out) =
        (folder.context.runtime_env(), Output::new(&folder.address("out/"), None, Vec::new()).unwrap());
    let staging = Location::local(&folder.path("staging")).unwrap();
    let stage = async |version: usize| {
        let mut parts = Vec::new();
        for _ in 0..3 {
            let rows = folder.rows(&format!("SELECT {version} AS version")).await;
            let (schema, options) = (rows.schema(), WriteOptions::default());
            parts.extend(out.stage(rows, &schema, &options, &staging, &runtime).await.unwrap());
        }
        parts
    };
    let mut read = 0;
    for head_start in 0..40 {
        let (first, second) = (stage(1).await, stage(2).await);
        let late = async {
            tokio::time::sleep(Duration::from_micros(20 * head_start * head_start)).await;
            out.adopt(second, &[], &runtime).await
        };
        let outcomes = tokio::join!(out.adopt(first, &[], &runtime), late);
        match folder.read("out").await {
            Ok(rows) => {
                assert!(rows[1..] == ["1"; 3] || rows[1..] == ["2"; 3], "{rows:?}");
                read += 1;
            }
            Err(error) => assert!(outcomes.0.is_err() || outcomes.1.is_err(), "{error}"),
        }
    }
    assert!(read > 0);
}
