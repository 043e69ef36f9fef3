//! Files as pandas, NumPy, pyarrow, spreadsheets and Delta Lake write them.

use std::process::Command;

use super::sql;
use crate::cluster::{Cluster, Process, S3Server, files_below};
use crate::support::*;

const QUICKLY: &str = "--method exact --max-iterations 2";

/// A folder with what one function of tests/writers/save.py saves.
fn saved(function: &str) -> Workspace {
    let home = Workspace::new();
    let writer = Command::new(python())
        .args([&project_file("tests/writers/save.py"), function])
        .current_dir(home.path(""))
        .output()
        .unwrap();
    assert!(
        writer.status.success(),
        "scripts/test installs the writers: {}",
        String::from_utf8_lossy(&writer.stderr)
    );
    home
}

#[track_caller]
fn read(home: &Workspace, path: &str) -> String {
    sql(home, &format!("FROM '{path}'")).succeeds()
}

#[track_caller]
fn features_of(home: &Workspace, data: &str) -> String {
    home.train(data, QUICKLY);
    let query =
        "SELECT string_agg(feature || ' ' || encoding, '; ' ORDER BY feature) AS all FROM feature_info(m)";
    home.sql(query)[0]["all"].as_str().unwrap().into()
}

#[test]
fn periods_clocks_and_durations_are_the_same_in_csv_and_parquet() {
    let home = saved("times");
    for name in ["M", "Q", "Q-JUN", "Y", "W", "W-WED", "D", "h", "clock", "duration"] {
        let (csv, parquet) = (format!("{name}.csv"), format!("{name}.parquet"));
        assert_eq!(read(&home, &csv), read(&home, &parquet), "{name}");
        let encoding = if name == "Y" { "number" } else { "time" };
        assert_eq!(features_of(&home, &csv), format!("v {encoding}; x number"));
        assert_same_predictions(&home.predict(&format!("{parquet} --strict")), &home.predict(&csv), 1e-12);
    }
    // A model of format 1 was trained on periods as their numbers, and goes on getting those.
    let old = project_file("tests/models/format-1/rbcm");
    let scored =
        home.sql(&format!("FROM predict('{old}', (SELECT *, NULL AS day, NULL AS shop FROM 'x.parquet'))"));
    assert_eq!(column(&scored, "x"), [2.0]);
}

#[test]
fn an_index_is_a_feature_if_it_is_dates_or_has_a_name() {
    let home = saved("indexes");
    assert_eq!(features_of(&home, "dates.parquet"), "__index_level_0__ time; x number");
    assert_eq!(features_of(&home, "dates.csv"), "row_label time; x number");
    assert_same_predictions(&home.predict("dates.parquet"), &home.predict("dates.csv"), 1e-12);
    assert_eq!(features_of(&home, "years.parquet"), "x number; year number");
    let years = |file: &str| home.sql(&format!("SELECT year, y FROM '{file}'"));
    assert_eq!(years("years.parquet"), years("years.csv"));
    for numbered in ["levels.csv", "levels.parquet", "shuffled.parquet"] {
        assert_eq!(features_of(&home, numbered), "x number", "{numbered}");
    }
}

#[test]
fn text_is_read_however_it_is_laid_out_or_packed() {
    let home = saved("text");
    let expected = read(&home, "plain.csv");
    for name in ["numpy.txt", "numpy.csv", "printed.txt", "packed.zip", "packed.csv.zst"] {
        assert_eq!(sql(&home, &format!("SELECT x, y FROM '{name}'")).succeeds(), expected, "{name}");
    }
    assert_eq!(read(&home, "numpy.csv"), expected);
    for orient in ["columns", "index", "split", "table"] {
        sql(&home, &format!("FROM '{orient}.json'")).fails(2, "orient='records'");
    }
    sql(&home, "FROM 'two.zip'").fails(2, "holds 2 files, such as `plain.csv` and `numpy.csv`");
    for name in ["packed.zip", "packed.csv.zst"] {
        let whole = std::fs::read(home.path(name)).unwrap();
        home.write(name, &whole[..whole.len() - 30]);
        sql(&home, &format!("FROM '{name}'")).fails(2, "copy it again");
    }
    sql(&home, "COPY (SELECT 1) TO 'out.csv.zst'").fails(2, "cannot write");
}

#[test]
fn a_format_that_is_not_read_is_named() {
    let home = saved("foreign");
    std::fs::copy(home.path("frame.db"), home.path("misnamed.parquet")).unwrap();
    for (name, format) in [
        ("old.dta", "a Stata file"),
        ("new.dta", "a Stata file"),
        ("frame.pkl", "a Python pickle"),
        ("frame.feather", "an Arrow or Feather file"),
        ("frame.orc", "an ORC file"),
        ("frame.csv.bz2", "compressed with bzip2"),
        ("array.npy", "a NumPy array"),
        ("frame.db", "a SQLite database"),
        ("misnamed.parquet", "a SQLite database"),
        ("frame.tar", "a tar archive"),
        ("frame.tar.gz", "a tar archive"),
    ] {
        sql(&home, &format!("FROM '{name}'")).fails(2, &format!("{name}: it is {format}"));
    }
}

#[test]
fn unusual_parquet_is_read_rightly_or_truly_explained() {
    let (mut home, cluster) = (saved("parquet"), Cluster::start(1));
    for _ in ["embedded", "cluster"] {
        assert_eq!(read(&home, "int96.parquet"), "t\n2024-01-01 09:30:00.123456\n9999-12-31 00:00:00\n");
        assert_eq!(read(&home, "uncounted.parquet"), "n\n0\n1\n2\n3\n4\n5\n");
        sql(&home, "FROM 'odd.parquet'").fails(2, "its footer is damaged, or breaks Parquet's rules");
        home.use_cluster(&cluster);
    }
}

#[test]
fn a_workbook_is_read_by_its_sheet_with_real_dates() {
    let home = saved("workbooks");
    let ended = sql(&home, "SET decimal_mark = 'comma'; FROM 'book.xlsx'").wait();
    let rows = "2024-02-01,09:30:00,PT108000S,1.234,01234,\"a \"\"b\"\"\nc\"\n2024-02-02,17:00:00,PT7200S,2.0,90210,\n";
    assert_eq!(ended.stdout, format!("day,at,took,price,zip,note\n{rows}"), "{}", ended.stderr);
    for note in
        ["read the sheet `Sales`, and not `Costs`;", "1 formula with no stored value", "above the table"]
    {
        assert!(ended.stderr.contains(note), "{ended:?}");
    }
    for chosen in ["FROM read_xlsx('book.xlsx', sheet => 'costs')", "SET sheet = 3; FROM 'book.xlsx'"] {
        assert_eq!(sql(&home, chosen).succeeds(), "cost\n7\n");
    }
    home.dgp("train book.xlsx --target y --model m --sheet Cost")
        .fails(2, "one of `Empty`, `Sales`, `Costs`");
    assert_eq!(features_of(&home, "days.xlsx"), "day time; x number");
    for name in ["days.xlsx", "days.xls", "days.ods"] {
        assert_same_predictions(&home.predict(name), &home.predict("days.csv"), 1e-12);
    }
}

#[test]
fn a_delta_table_is_read_by_its_log_and_dead_files_never_are() {
    let (mut home, store) = (saved("lakes"), S3Server::start());
    let cluster = Cluster::with_environment(1, store.env_of("executor-0"));
    home.environment = store.env();
    for name in files_below(&home.path("lake")) {
        let file = home.path("lake").join(&name);
        store.put(&format!("lake/{name}"), std::fs::read(&file).unwrap());
        // As in a copy of the table, the files' times are not those in its log.
        std::fs::File::open(file).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    for table in ["lake/sales".into(), store.url("lake/sales/")] {
        let query =
            format!("SELECT shop, sum(n) AS n, count(extra) AS e FROM '{table}' GROUP BY 1 ORDER BY 1");
        assert_eq!(sql(&home, &query).succeeds(), "shop,n,e\na/b c,18,2\nd,22,2\n,26,2\n");
        assert_eq!(sql(&home, "SELECT n FROM 'vectors' ORDER BY n").succeeds(), "n\n0\n2\n3\n5\n");
        home.use_cluster(&cluster);
    }
    sql(&home, "FROM 'escaping'").fails(2, "names a file outside its folder");
    for part in
        ["lake", "lake/*", "lake/sales/*/*.parquet", "lake/sales/shop=d", "lake/**/*.parquet", "l*/*/*=d"]
    {
        sql(&home, &format!("FROM '{part}'")).fails(2, "lake/sales is a Delta Lake table");
    }
    sql(&home, "COPY (SELECT 1 AS n) TO 'vectors/'").fails(2, "is a Delta Lake table");
    for part in ["iceberg", "iceberg/data", "iceberg/data/*.parquet", "ice*/data/*"] {
        sql(&home, &format!("FROM '{part}'")).fails(2, "is an Iceberg table");
    }
    for part in ["hudi", "hudi/*/*.parquet"] {
        sql(&home, &format!("FROM '{part}'")).fails(2, "is a Hudi table");
    }
}

#[test]
fn standard_input_is_a_table() {
    let (mut home, cluster) = (Workspace::with_waves(60, 5), Cluster::start(1));
    home.save("train.csv", "FROM 'train.parquet'");
    home.train("train.parquet", FIXED);
    let expected = home.predict("test.parquet");
    for _ in ["embedded", "cluster"] {
        let piped = |file: &str, arguments: &[&str]| {
            Process::start_after(&format!("exec < {file}"), &home.path(""), &home.environment, arguments)
        };
        piped("train.csv", &format!("train - --target y --model m {FIXED}").split(' ').collect::<Vec<_>>())
            .succeeds();
        let scored = piped("test.parquet", &["predict", "-", "--model", "m", "--format", "json"]).succeeds();
        assert_same_predictions(&json_lines(&scored), &expected, 1e-12);
        let twice = "SELECT count(*) AS n FROM '-'; SELECT count(a) AS n FROM '-'";
        assert_eq!(piped("train.csv", &["sql", "--format", "csv", "-c", twice]).succeeds(), "n\n60\nn\n60\n");
        sql(&home, "FROM '-'").fails(2, "error: standard input is empty");
        home.use_cluster(&cluster);
    }
}
