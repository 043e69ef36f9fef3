//! Stores that stall, reset, change a file or keep another time, and writers that are paused or race.

use std::fs::File;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime};

use http::Method;
use serde_json::json;

use super::driver::{Driver, RBCM, assert_usual_predictions, reads_experts, writes_experts};
use super::s3_server::{Fault, Request};
use super::{Cluster, S3Server};
use crate::support::json_lines;

const QUICK: &str = "--method gpoe --experts 2 --max-iterations 0";

/// Two Parquet files of one size, with the ids from 1,000 and from 5,000.
fn twins() -> [Vec<u8>; 2] {
    let driver = Driver::embedded();
    let files = [1000, 5000].map(|first| {
        driver
            .sql(&format!("COPY (SELECT value + {first} AS id FROM generate_series(0, 2)) TO 'f.parquet'"))
            .succeeds();
        std::fs::read(driver.path("f.parquet")).unwrap()
    });
    assert_eq!(files[0].len(), files[1].len());
    files
}

fn set_modified(file: std::path::PathBuf, time: SystemTime) {
    File::open(file).unwrap().set_modified(time).unwrap();
}

fn on_both_engines(server: &S3Server, check: impl Fn(Driver)) {
    let cluster = Cluster::with_environment(1, server.env_of("executor-0"));
    check(Driver::embedded().using(server));
    check(Driver::embedded().using(server).on(&cluster));
}

#[test]
fn a_file_is_not_taken_for_another_of_its_name_size_and_time() {
    let (server, [old, new], time) = (S3Server::start(), twins(), SystemTime::now());
    let put = |file: std::path::PathBuf, bytes: &[u8]| {
        std::fs::write(&file, bytes).unwrap();
        set_modified(file, time);
    };
    on_both_engines(&server, |driver| {
        put(server.file("t.parquet"), &old);
        put(server.file("../other/t.parquet"), &new);
        server.put("pause.csv", "n\n1\n");
        let pause = server.trap(Fault::Hold, |request| request.key == "pause.csv");
        let count = |bucket| format!("SELECT count(*) AS n FROM 's3://{bucket}/t.parquet' WHERE id > 4000");
        let (here, there) = (count("bucket"), count("other"));
        let command =
            driver.sql(&format!("{here}; {there}; {here}; SELECT * FROM 's3://bucket/pause.csv'; {here}"));
        pause.wait_for(1);
        put(server.file("t.parquet"), &new);
        pause.release();
        assert_eq!(json_lines(&command.succeeds()), [0, 3, 0, 1, 3].map(|n| json!({ "n": n })));
    });
}

#[test]
fn a_file_that_is_replaced_during_a_query_fails_it() {
    let (server, [old, new]) = (S3Server::start(), twins());
    on_both_engines(&server, |driver| {
        // The first read is for the plan, and the next two are the scan's footer and rows.
        for read in 1..3 {
            server.put("t.parquet", &old);
            set_modified(server.file("t.parquet"), SystemTime::now() - Duration::from_secs(5));
            let seen = AtomicUsize::new(0);
            let pause = server.trap(Fault::Hold, move |request| {
                request.method == Method::GET
                    && request.key == "t.parquet"
                    && seen.fetch_add(1, Ordering::Relaxed) == read
            });
            let command = driver.sql("SELECT id FROM 's3://bucket/t.parquet'");
            pause.wait_for(1);
            server.put("t.parquet", &new);
            pause.release();
            command.fails(1, "s3://bucket/t.parquet changed while it was being read");
        }
    });
}

fn versions(driver: &Driver) -> Vec<(u64, bool)> {
    let rows = json_lines(&driver.start("models list m").succeeds());
    rows.iter().map(|row| (row["version"].as_u64().unwrap(), row["is_current"] == true)).collect()
}

fn age_leases(server: &S3Server) {
    for key in server.keys().into_iter().filter(|key| key.ends_with("_lease")) {
        set_modified(server.file(&key), SystemTime::now() - Duration::from_secs(3600));
    }
}

#[test]
fn a_run_that_is_pruned_while_paused_never_publishes() {
    let moments: [fn(&Request) -> bool; 5] = [
        writes_experts,
        |request| request.method == Method::PUT && request.key.ends_with("experts.json"),
        reads_experts,
        |request| request.method == Method::PUT && request.key.ends_with("manifest.json"),
        |request| request.is_conditional,
    ];
    for (moment, removal) in
        moments.into_iter().flat_map(|moment| [(moment, "PRUNE MODEL m KEEP 5"), (moment, "DROP MODEL m")])
    {
        let server = S3Server::start();
        let driver = Driver::embedded().using(&server);
        driver.train(RBCM).succeeds();
        let pause = server.trap_every(usize::MAX, Fault::Hold, moment);
        let mut training = driver.train(QUICK);
        pause.wait_for(1);
        training.signal(libc::SIGSTOP);
        age_leases(&server);
        driver.sql(removal).succeeds();
        training.signal(libc::SIGCONT);
        pause.release();
        let ended = training.wait();
        assert_eq!(ended.code, Some(1), "{removal}: {}", ended.stderr);
        if removal.starts_with("DROP") {
            driver.predict("").fails(2, "there is no model");
        } else {
            assert_eq!(versions(&driver), [(1, true)]);
            assert_usual_predictions(&driver.predict("").succeeds());
        }
    }
}

#[test]
fn a_promotion_that_is_overtaken_by_a_drop_does_not_bring_the_model_back() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server);
    (0..2).for_each(|_| drop(driver.train(QUICK).succeeds()));
    let pause = server.trap_every(usize::MAX, Fault::Hold, |request| request.is_conditional);
    let promotion = driver.sql("PROMOTE MODEL m@1");
    pause.wait_for(1);
    driver.sql("DROP MODEL m").succeeds();
    pause.release();
    promotion.fails(2, "has no version 1");
    assert_eq!(server.keys(), ["score.csv", "train.csv"]);
}

#[test]
fn pruning_goes_by_the_stores_clock() {
    let server = S3Server::start();
    server.set_clock_back(Duration::from_secs(360));
    let cluster = Cluster::with_environment(1, server.env_of("executor-0"));
    let driver = Driver::embedded().using(&server).on(&cluster);
    let pause = server.trap(Fault::Hold, reads_experts);
    let training = driver.train(RBCM);
    pause.wait_for(1);
    let before = server.keys();
    driver.start("models prune").succeeds();
    assert_eq!(server.keys(), before);
    pause.release();
    training.succeeds();
    assert_usual_predictions(&driver.predict("").succeeds());
}

#[test]
fn a_rollback_goes_back_one_version_whatever_becomes_of_its_reply() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server).with("AWS_TIMEOUT", "2s");
    (0..3).for_each(|_| drop(driver.train(QUICK).succeeds()));
    let (none, denied) = (None, Some(Fault::Refuse(403, "AccessDenied")));
    for (fault, reading_back) in [
        (Fault::Reset { is_done: false }, none),
        (Fault::Reset { is_done: true }, none),
        (Fault::Hold, none),
        (Fault::Stall, none),
        (Fault::Refuse(400, "RequestTimeout"), none),
        (Fault::Refuse(409, "ConditionalRequestConflict"), none),
        (Fault::LoseReply, denied),
        (Fault::Reset { is_done: true }, denied),
    ] {
        let put = server.trap_every(usize::MAX, fault, |request| request.is_conditional);
        let entry =
            format!("{:010}.json", server.keys().iter().filter(|key| key.contains("/log/")).count() + 1);
        let read = reading_back.map(|fault| {
            let seen = AtomicUsize::new(0);
            server.trap(fault, move |request| {
                request.method == Method::GET
                    && request.key.ends_with(&entry)
                    && seen.fetch_add(1, Ordering::Relaxed) == 0
            })
        });
        let rollback = driver.start("models rollback m");
        match read {
            Some(_) => rollback.fails(1, "may or may not have been made"),
            None => rollback.succeeds(),
        };
        put.wait_for(1);
        assert_eq!(versions(&driver), [(1, false), (2, true), (3, false)], "{fault:?}");
        driver.sql("PROMOTE MODEL m@3").succeeds();
    }
}

#[test]
fn an_outage_of_half_a_minute_is_ridden_out() {
    let server = S3Server::start();
    let (driver, start) = (Driver::embedded().using(&server), Instant::now());
    server.trap(Fault::Refuse(503, "SlowDown"), move |_| start.elapsed() < Duration::from_secs(30));
    let query = driver.sql("SELECT count(*) AS n FROM 's3://bucket/train.csv'");
    query.wait_for_log("is failing or out of reach");
    assert_eq!(query.succeeds().trim(), r#"{"n":400}"#);
}

#[test]
fn of_two_runs_that_create_a_model_if_it_is_missing_one_does() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server);
    let race = server.trap(Fault::Hold, |request| request.is_conditional);
    let create = "CREATE MODEL IF NOT EXISTS m OPTIONS (target = 'y', method = 'gpoe', max_iterations = 0)
                  AS SELECT * FROM 's3://bucket/train.csv'";
    let runs = [(); 2].map(|()| driver.sql(create));
    race.wait_for(2);
    race.release();
    runs.into_iter().for_each(|run| drop(run.succeeds()));
    assert_eq!(versions(&driver), [(1, true)]);
    assert_eq!(server.keys().iter().filter(|key| key.ends_with("manifest.json")).count(), 1);
}

/// A driver for which every store and every metadata service is `server`, which answers as S3 and so refuses.
fn on_other_clouds(server: &S3Server) -> Driver {
    let endpoint = server.env().remove(0).1;
    let address = endpoint.trim_start_matches("http://");
    server.trap(Fault::Refuse(403, "AccessDenied"), |_| true);
    [
        ("GOOGLE_BASE_URL", endpoint.as_str()),
        ("AZURE_STORAGE_ENDPOINT", &endpoint),
        ("AZURE_MSI_ENDPOINT", &format!("{endpoint}/metadata/token")),
        ("GCE_METADATA_HOST", address),
        ("GCE_METADATA_IP", address),
    ]
    .into_iter()
    .fold(Driver::embedded(), |driver, (name, value)| driver.with(name, value))
}

#[test]
fn an_azure_endpoint_may_be_plain_http() {
    let server = S3Server::start();
    let driver = on_other_clouds(&server)
        .with("AZURE_STORAGE_ACCOUNT_NAME", "a")
        .with("AZURE_STORAGE_ACCOUNT_KEY", "a2V5");
    driver.sql("SELECT * FROM 'az://bucket/t.csv'").fails(1, "was denied (403");
    assert_eq!(server.requests()[0].key, "t.csv");
    driver
        .with("AZURE_STORAGE_ENDPOINT", "no url")
        .sql("SELECT * FROM 'az://bucket/t.csv'")
        .fails(2, "must be a URL");
}

#[test]
fn an_unsigned_write_to_google_does_not_ask_the_metadata_service() {
    let server = S3Server::start();
    let driver = on_other_clouds(&server).with("GOOGLE_SKIP_SIGNATURE", "true");
    driver.sql("COPY (SELECT 1 AS n) TO 'gs://bucket/t.csv'").fails(1, "was denied (403");
    assert!(server.requests().iter().all(|request| !request.key.contains("service-accounts")));
}

#[test]
fn google_credentials_of_a_kind_that_cannot_be_used_are_named() {
    let server = S3Server::start();
    let driver = on_other_clouds(&server);
    let file = driver.path(".config/gcloud/application_default_credentials.json");
    std::fs::create_dir_all(file.parent().unwrap()).unwrap();
    std::fs::write(&file, r#"{"type": "external_account"}"#).unwrap();
    let query = "SELECT * FROM 'gs://bucket/t.csv'";
    driver.sql(query).fails(1, "`external_account` is not supported; set GOOGLE_APPLICATION_CREDENTIALS");
    let driver = driver.with("GOOGLE_APPLICATION_CREDENTIALS", file.to_str().unwrap());
    driver.sql(query).fails(1, "`external_account` is not supported");
    assert!(server.requests().is_empty());
    driver.with("GOOGLE_SKIP_SIGNATURE", "true").sql(query).fails(1, "was denied (403");
}
