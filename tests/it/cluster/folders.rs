//! A folder scored into a folder: every stage on all the executors, which write the parts themselves.

use std::sync::atomic::{AtomicUsize, Ordering};

use http::Method;

use super::driver::{Driver, cluster_on_s3};
use super::s3_server::{Fault, Request};
use super::{Cluster, S3Server};

/// More than a segment in the first file, and none left in the second by [`SCORES`].
const FILE_ROWS: [usize; 4] = [70_000, 10, 32_768, 500];
const ROWS: usize = FILE_ROWS[0] + FILE_ROWS[2] + FILE_ROWS[3];
const SCORES: &str = "SELECT * FROM predict(m, (SELECT * FROM 'ROOTrows/' WHERE file + 0 <> 1))";

/// Trains `m` and writes the folder `rows` below `root`, each file cut to `most` rows.
fn prepare(driver: &Driver, root: &str, options: &str, most: usize) {
    let rows = |file: usize, count: usize| {
        format!(
            "SELECT {file} AS file, {file} * 1000000 + value AS id, value * 0.7549 % 1 AS a, 'kind ' || (value % 3) AS kind,
                sin(value * 0.7549 % 1) + value % 3 AS y FROM range({count}) ORDER BY id"
        )
    };
    let mut sql = format!(
        "CREATE MODEL m OPTIONS (target = 'y', features = 'a,kind', max_iterations = 1, {options}) AS {};",
        rows(0, 200)
    );
    for (file, count) in FILE_ROWS.into_iter().enumerate() {
        sql += &format!("COPY ({}) TO '{root}rows/{file}.parquet';", rows(file, count.min(most)));
    }
    driver.sql(&sql).succeeds();
}

fn scores(root: &str) -> String {
    SCORES.replace("ROOT", root)
}

/// Numbers that change if any row is missing, repeated or has another's prediction.
fn digest(driver: &Driver, table: &str) -> String {
    let sums =
        "count(*) AS rows, sum(id) AS ids, sum(CAST(predicted_y * 1e6 AS BIGINT) * (id % 1009)) AS means,
        sum(CAST(predicted_y_std * 1e6 AS BIGINT) * (id % 1013)) AS spreads";
    driver.sql(&format!("SELECT {sums} FROM {table}")).succeeds()
}

fn keys_below(server: &S3Server, folder: &str) -> Vec<String> {
    server.keys().into_iter().filter(|key| key.starts_with(folder)).collect()
}

#[test]
fn the_parts_hold_what_one_process_gives_and_replace_the_output_whole() {
    let cluster = Cluster::start(3);
    for options in ["expert_rows = 64", "method = 'rbcm', experts = 4"] {
        let driver = Driver::embedded();
        prepare(&driver, "", options, usize::MAX);
        let copy = format!("COPY ({}) TO 'out/'", scores(""));
        driver.sql(&copy).succeeds();
        let expected = digest(&driver, "'out/'");
        assert!(expected.contains(&format!("\"rows\":{ROWS},")), "{expected}");

        let driver = driver.on(&cluster);
        for _ in 0..2 {
            let ended = driver.sql(&copy).wait();
            assert_eq!(ended.stderr.lines().count(), 1, "{ended:?}");
            let parts = driver.files("out");
            assert!(
                parts.len() == 3 && parts.iter().all(|name| name.ends_with("-of-00003.parquet")),
                "{parts:?}"
            );
            assert_eq!(driver.path("out").read_dir().unwrap().count(), 3);
            assert_eq!(digest(&driver, "'out/'"), expected);
        }
        assert_eq!(digest(&driver, &format!("({})", scores(""))), expected);

        std::fs::remove_file(driver.path("out").join(&driver.files("out")[1])).unwrap();
        driver.sql("SELECT count(*) FROM 'out/'").fails(1, "has only 2 of the 3 parts");
        driver.sql("SELECT count(*) FROM 'out/*.parquet'").succeeds();

        driver.sql("COPY (SELECT * FROM predict(m, 'rows/0.parquet')) TO 'out/'").succeeds();
        assert_eq!(driver.files("out"), ["part-dgp.parquet"]);
        let in_order =
            "SELECT bool_and(id = n - 1) AS kept FROM (SELECT id, row_number() OVER () AS n FROM 'out/')";
        assert_eq!(driver.sql(in_order).succeeds().trim(), r#"{"kept":true}"#);
    }
}

#[test]
fn partitions_text_formats_and_empty_results_are_written_in_parts_too() {
    let (cluster, driver) = (Cluster::start(2), Driver::embedded());
    prepare(&driver, "", "expert_rows = 64", 300);
    let (all, expected) = (scores(""), digest(&driver, &format!("({})", scores(""))));
    let driver = driver.on(&cluster);
    for _ in 0..2 {
        driver.sql(&format!("COPY ({all}) TO 'kinds/' PARTITIONED BY (kind)")).succeeds();
        driver
            .sql(&format!("COPY ({all} WHERE kind = 'kind 1') TO 'kinds/' PARTITIONED BY (kind)"))
            .succeeds();
        assert_eq!(digest(&driver, "'kinds/'"), expected);
    }
    std::fs::write(driver.path("kinds/kind=kind 2/theirs.parquet"), "").unwrap();
    let before = driver.files("kinds");
    driver.sql(&format!("COPY ({all}) TO 'kinds/' PARTITIONED BY (kind)")).fails(2, "theirs.parquet");
    assert_eq!(driver.files("kinds"), before);

    let ended = driver
        .sql(&format!("COPY (SELECT *, '=' || id AS sum FROM ({all})) TO 'text/' STORED AS csv"))
        .wait();
    assert_eq!(ended.stderr.matches("put an apostrophe").count(), 1, "{ended:?}");
    assert_eq!(digest(&driver, "'text/'"), expected);

    driver
        .sql(&format!("COPY ({all}) TO 'none/'; COPY ({all} WHERE predicted_y > 99) TO 'none/'"))
        .succeeds();
    assert_eq!(driver.files("none"), ["part-dgp.parquet"]);
    assert!(digest(&driver, "'none/'").contains("\"rows\":0,"));
}

#[test]
fn several_spools_give_the_warnings_and_errors_of_one() {
    let (cluster, driver) = (Cluster::start(3), Driver::embedded());
    prepare(&driver, "", "expert_rows = 64", 300);
    let odd = "(SELECT nullif(a, 0) AS a, replace(kind, '2', 'new ' || file) AS kind, nullif(y, 0) AS y FROM 'rows/')";
    let queries = [
        format!("SELECT rows FROM evaluate(m, {odd})"),
        format!("SELECT 1 AS one FROM predict(m, {odd}) WHERE predicted_y > -9 LIMIT 1"),
        format!("COPY (SELECT * FROM predict(m, {odd}, strict => true)) TO 'out/'"),
    ];
    let outcomes = |driver: &Driver| {
        queries
            .each_ref()
            .map(|query| driver.sql(query).wait())
            .map(|ended| (ended.code, ended.stdout, ended.stderr))
    };
    let expected = outcomes(&driver);
    assert!(
        expected.iter().all(|(.., log)| log.contains("303 of 910 rows with an unknown category")),
        "{expected:?}"
    );
    assert!(expected[0].2.contains("4 rows have no finite `y`") && expected[2].0 == Some(2), "{expected:?}");
    let driver = driver.on(&cluster);
    assert_eq!(outcomes(&driver), expected);
    assert_eq!(driver.files("out"), [""; 0]);
}

#[test]
fn no_row_passes_through_the_driver_unless_the_executors_may_not_write() {
    let (server, _cluster, driver) = cluster_on_s3(2);
    let root = server.url("");
    prepare(&driver, &root, "expert_rows = 64", 33_000);
    let (copy, out) = (format!("COPY ({}) TO '{root}out/'", scores(&root)), format!("'{root}out/'"));
    let (expected, before) = (digest(&driver, &format!("({})", scores(&root))), server.requests().len());
    driver.sql(&copy).succeeds();
    let requests = server.requests().split_off(before);
    let uses_rows = |request: &&Request| request.key.ends_with(".arrow");
    for executor in ["executor-0", "executor-1"] {
        assert!(requests.iter().filter(uses_rows).any(|request| request.client == executor), "{executor}");
    }
    let reads_output = |request: &Request| request.method == Method::GET && request.key.starts_with("out/");
    assert!(
        !requests
            .iter()
            .any(|request| request.client == "driver" && (uses_rows(&request) || reads_output(request)))
    );
    assert_eq!((keys_below(&server, "out/").len(), digest(&driver, &out)), (2, expected.clone()));

    server.trap(Fault::Refuse(403, "AccessDenied"), |request| {
        request.client != "driver" && request.method == Method::PUT && request.key.starts_with("out/")
    });
    let ended = driver.sql(&copy).wait();
    assert!(ended.stderr.contains("every row passes through this process"), "{ended:?}");
    assert_eq!(
        (keys_below(&server, "out/"), digest(&driver, &out)),
        (vec!["out/part-dgp.parquet".into()], expected)
    );
}

/// Each process has its own `/proc/self/cwd`, as each machine has its own disk.
#[cfg(target_os = "linux")]
#[test]
fn a_folder_on_the_drivers_own_disk_is_written_by_the_driver() {
    let (cluster, driver) = (Cluster::start(1), Driver::embedded());
    prepare(&driver, "", "expert_rows = 64", 300);
    let driver = driver.on(&cluster);
    driver.sql(&format!("COPY ({}) TO '/proc/self/cwd/out/'", scores(""))).succeeds();
    assert_eq!(driver.files("out"), ["part-dgp.parquet"]);
    assert!(!cluster.executor_home(0).join("out").exists());
}

#[test]
fn a_driver_killed_at_any_request_leaves_the_old_rows_the_new_ones_or_a_refusal() {
    let (server, _cluster, driver) = cluster_on_s3(2);
    let root = server.url("");
    prepare(&driver, &root, "expert_rows = 64", 300);
    // Grouping by the id spreads even these few rows over both tasks.
    let copy = |version: usize| {
        let rows = format!(
            "SELECT id, {version} AS version FROM ({}) GROUP BY id HAVING max(predicted_y) < 99",
            scores(&root)
        );
        driver.sql(&format!("COPY ({rows}) TO '{root}out/'"))
    };
    let read = format!("SELECT count(*) AS rows, count(DISTINCT version) AS versions FROM '{root}out/'");
    let mut refusals = 0;
    for moment in 0.. {
        copy(0).succeeds();
        let changes = AtomicUsize::new(0);
        let trap = server.trap(Fault::Stall, move |request| {
            let is_visible = request.key.starts_with("out/part") || request.key.ends_with("_INCOMPLETE");
            // A removal in bulk names no key.
            let is_change =
                (is_visible && request.method != Method::GET) || request.query.starts_with("delete");
            request.client == "driver" && is_change && changes.fetch_add(1, Ordering::Relaxed) == moment
        });
        let mut writer = copy(1);
        super::wait_until("the write is held or ends", || trap.holding() > 0 || !writer.is_running());
        let was_held = trap.holding() > 0;
        writer.kill();
        trap.release();
        let ended = driver.sql(&read).wait();
        refusals += usize::from(ended.stderr.contains("a write was interrupted"));
        assert!(
            ended.stderr.contains("a write was interrupted")
                || ended.stdout.trim() == r#"{"rows":900,"versions":1}"#,
            "{ended:?}"
        );
        if !was_held {
            break;
        }
    }
    assert!(refusals >= 4, "{refusals}");
}
