//! A cluster gives the answers and the errors that one process gives.

use super::Cluster;
use super::driver::{Driver, RBCM, assert_same_predictions, assert_usual_predictions, table};
use super::process::wait_until;
use super::s3_server::files_below;

#[test]
fn rbcm_predicts_the_same_on_two_executors_and_leaves_no_files() {
    let cluster = Cluster::start(2);
    let driver = Driver::embedded().on(&cluster);
    assert_usual_predictions(&driver.train_and_predict(RBCM));

    assert!(!driver.path("models/_scratch").exists());
    let has_shuffle_files =
        |executor| files_below(&cluster.executor_home(executor)).iter().any(|file| !file.ends_with("_lease"));
    wait_until("the executors delete the jobs' files", || !has_shuffle_files(0) && !has_shuffle_files(1));
}

#[test]
fn local_predicts_the_same_on_two_executors() {
    let cluster = Cluster::start(2);
    let [embedded, distributed] = [Driver::embedded(), Driver::embedded().on(&cluster)].map(|driver| {
        std::fs::write(driver.path("train.csv"), table(1500)).unwrap();
        driver.train_and_predict("--method local --kernel se --expert-rows 128 --max-iterations 3")
    });
    assert_same_predictions(&distributed, &embedded);
}

#[test]
fn the_other_methods_and_a_text_column_score_the_same() {
    let script = "
        CREATE VIEW t AS SELECT a, 'kind ' || (id % 3) AS kind, y FROM 'train.csv' WHERE id < 200;
        CREATE MODEL g OPTIONS (target = 'y', method = 'grbcm', experts = 4, max_iterations = 0) AS SELECT * FROM t;
        CREATE MODEL f OPTIONS (target = 'y', method = 'fitc', expert_rows = 16, max_iterations = 1) AS SELECT * FROM t;
        CREATE MODEL s OPTIONS (target = 'y', method = 'sod', expert_rows = 50, max_iterations = 0) AS SELECT * FROM t;";
    let scores = "
        CREATE VIEW t AS SELECT a, 'kind ' || (id % 4) AS kind, y FROM 'score.csv';
        SELECT rows, round(rmse, 8), round(nlpd, 8) FROM evaluate(g, t);
        SELECT kind, round(avg(predicted_y), 8) FROM predict(f, t) GROUP BY kind ORDER BY kind;
        SELECT round(predicted_y, 8) FROM predict(s, t) LIMIT 3;
        SELECT round(x.predicted_y - z.predicted_y, 8) FROM predict(g, t) x JOIN predict(s, t) z USING (a) ORDER BY a;";
    let cluster = Cluster::start(2);
    let [embedded, distributed] = [Driver::embedded(), Driver::embedded().on(&cluster)].map(|driver| {
        driver.sql(script).succeeds();
        driver.sql(scores).succeeds()
    });
    assert_eq!(embedded.lines().count(), 1 + 4 + 3 + 40);
    assert_eq!(distributed, embedded);
}

#[test]
fn sql_gives_the_same_rows() {
    let script = "
        COPY (SELECT * FROM 'train.csv' WHERE id < 150) TO 'parts/1.parquet';
        COPY (SELECT * FROM 'train.csv' WHERE id >= 150) TO 'parts/2.parquet';
        CREATE VIEW t AS SELECT * FROM 'parts/';
        CREATE TABLE few AS VALUES (1, 'one'), (2, 'two'), (1000, 'many');
        SELECT count(*), count(DISTINCT id % 7), max(a) FROM t WHERE b > 0.5;
        SELECT id FROM t ORDER BY y DESC LIMIT 5;
        SELECT id % 3 AS r, sum(id) FROM t GROUP BY r ORDER BY r;
        SELECT column2, a FROM few LEFT JOIN t ON id = column1 ORDER BY column1;
        SELECT column2, count(id) FROM few LEFT JOIN t ON id > column1 * 100 GROUP BY column2 ORDER BY column2;
        SELECT count(*) FROM t WHERE id > (SELECT avg(id) FROM t);
        SELECT column1 FROM few WHERE column1 NOT IN (SELECT id FROM t);
        SELECT id, rank() OVER (PARTITION BY id % 2 ORDER BY a) FROM t ORDER BY id LIMIT 4;
        SELECT id FROM t WHERE id < 2 UNION ALL SELECT column1 FROM few ORDER BY 1;
        SELECT * FROM few LIMIT 2;
        SELECT * FROM t WHERE id < 0;
        SELECT arrow_cast(column2, 'Dictionary(Int32, Utf8)') AS word FROM few ORDER BY column1;
        WITH RECURSIVE n AS (SELECT 1 AS i UNION ALL SELECT i + 1 FROM n WHERE i < 3) SELECT * FROM n;
        SELECT table_name FROM information_schema.tables WHERE table_name = 'few';";
    let cluster = Cluster::start(2);
    let expected = Driver::embedded().sql(script).succeeds();
    let ended = Driver::embedded().on(&cluster).sql(script).wait();
    assert_eq!(ended.stdout, expected, "{}", ended.stderr);
    assert!(
        ended.stderr.matches("not on the cluster").count() <= 1,
        "only the outer join may: {}",
        ended.stderr
    );
}

#[test]
fn an_executors_error_arrives_in_its_own_words() {
    let cluster = Cluster::start(1);
    let query = "SELECT id % 2, sum(10 / (id - 5)) FROM 'train.csv' GROUP BY 1";
    let [embedded, distributed] =
        [Driver::embedded(), Driver::embedded().on(&cluster)].map(|driver| driver.sql(query).wait());
    assert!(embedded.stderr.contains("Divide by zero"), "{embedded:?}");
    assert_eq!((distributed.code, distributed.stderr), (embedded.code, embedded.stderr));
    cluster.executors[0].wait_for_log("Divide by zero");
}

/// Each process has its own `/proc/self/cwd`, as each machine has its own disk.
#[cfg(target_os = "linux")]
#[test]
fn a_path_that_executors_cannot_see_is_an_error() {
    let cluster = Cluster::start(1);
    let driver = Driver::embedded().on(&cluster);
    driver.sql("COPY (SELECT * FROM 'train.csv') TO 'train.parquet'").succeeds();
    driver
        .sql("SELECT sum(y) FROM '/proc/self/cwd/train.parquet'")
        .fails(2, "an executor cannot see /proc/self/cwd");

    let namesake = cluster.executor_home(0).join("train.parquet");
    std::fs::write(&namesake, "another file").unwrap();
    driver.sql("SELECT sum(y) FROM '/proc/self/cwd/train.parquet'").fails(1, "an executor sees another");
    std::fs::remove_file(namesake).unwrap();

    let train = format!("train train.csv --target y {RBCM}");
    driver.start(&format!("{train} --model /proc/self/cwd/m")).fails(2, "an executor cannot see");
    driver
        .start(&format!("{train} --model m --warehouse /proc/self/cwd/w"))
        .fails(2, "an executor cannot see");
    assert_eq!(cluster.executor_home(0).read_dir().unwrap().count(), 1, "it has only its temporary folder");
}
