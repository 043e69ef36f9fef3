//! Data, scratch files, models and outputs on S3.

use std::sync::atomic::{AtomicUsize, Ordering};

use http::Method;

use super::driver::{
    Driver, RBCM, assert_usual_predictions, cluster_on_s3, reads_experts, table, writes_experts,
};
use super::s3_server::{Fault, Request};
use super::{Cluster, S3Server};

/// Trains `m`, and makes the rows to score so wide that their output is uploaded in parts.
fn with_wide_rows(server: &S3Server) -> Driver {
    let driver = Driver::embedded().using(server);
    driver.train(RBCM).succeeds();
    let note = "x".repeat(29_000);
    let rows = table(600);
    let lines =
        rows.lines().enumerate().map(|(n, line)| format!("{line},{}\n", if n == 0 { "note" } else { &note }));
    std::fs::write(driver.path("wide.csv"), lines.collect::<String>()).unwrap();
    driver
}

#[test]
fn executors_that_share_only_a_bucket_train_and_score() {
    let (server, cluster, driver) = cluster_on_s3(2);
    driver.train(RBCM).succeeds();
    driver.predict(&format!("--output {}", server.url("scored.jsonl"))).succeeds();
    assert_usual_predictions(&std::fs::read_to_string(server.file("scored.jsonl")).unwrap());

    let requests = server.requests();
    for executor in ["executor-0", "executor-1"] {
        assert!(
            requests.iter().any(|request| request.client == executor && reads_experts(request)),
            "{executor}"
        );
    }
    assert!(!requests.iter().any(|request| request.client == "driver" && writes_experts(request)));
    assert!(requests.iter().any(|request| request.key.contains("_scratch/")));
    assert_eq!(driver.files(""), [""; 0]);
    for key in server.keys() {
        assert!(!key.contains("_scratch") && !key.ends_with("_lease"), "{key} is left");
        assert!(
            !String::from_utf8_lossy(&std::fs::read(server.file(&key)).unwrap()).contains(S3Server::SECRET)
        );
    }
    assert!(!cluster.executors.iter().any(|executor| executor.log().contains(S3Server::SECRET)));
}

#[test]
fn a_listing_goes_past_its_first_page() {
    let server = S3Server::start();
    for number in 0..1010 {
        server.put(&format!("many/{number:04}.csv"), format!("n\n{number}\n"));
    }
    let query = format!("SELECT count(*) AS files, max(n) AS last FROM '{}'", server.url("many/"));
    assert_eq!(
        Driver::embedded().using(&server).sql(&query).succeeds().trim(),
        r#"{"files":1010,"last":1009}"#
    );
    assert!(server.requests().iter().any(|request| request.query.contains("continuation-token")));
}

#[test]
fn a_large_output_is_uploaded_in_parts_and_a_failed_upload_leaves_the_old_one() {
    let server = S3Server::start();
    let driver = with_wide_rows(&server);
    let predict = format!("predict wide.csv --model m --output {}", server.url("out.csv"));
    server.put("out.csv", "old");

    let refusal =
        server.trap(Fault::Refuse(403, "AccessDenied"), |request| request.query.contains("partNumber=2"));
    driver.start(&predict).fails(1, "access to s3://bucket/out.csv was denied");
    assert_eq!(std::fs::read(server.file("out.csv")).unwrap(), b"old");
    let is_abort =
        |request: &&Request| request.method == Method::DELETE && request.query.contains("uploadId");
    assert_eq!(server.requests().iter().filter(is_abort).count(), 1);

    refusal.release();
    driver.start(&predict).succeeds();
    assert_eq!(std::fs::read_to_string(server.file("out.csv")).unwrap().lines().count(), 601);
}

#[test]
fn a_failed_upload_leaves_the_previous_model() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server);
    driver.train(RBCM).succeeds();
    let before = server.keys();
    let trap = server.trap(Fault::Refuse(400, "QuotaExceeded"), writes_experts);
    driver.train("--method gpoe --experts 2").fails(1, "no space is left for s3://bucket/models/m/");
    assert_eq!(server.keys(), before);
    trap.release();

    server.trap(Fault::Refuse(400, "QuotaExceeded"), |request| request.is_conditional);
    driver.train("--method gpoe --experts 2 --max-iterations 0").fails(1, "no space is left");
    assert_usual_predictions(&driver.predict("").succeeds());
}

#[test]
fn passing_errors_and_lost_replies_are_ridden_out() {
    let server = S3Server::start();
    let traps = [
        server.trap_every(usize::MAX, Fault::LoseReply, |request| request.is_conditional),
        server.trap_every(11, Fault::Refuse(500, "InternalError"), |_| true),
        server.trap_every(13, Fault::Refuse(503, "SlowDown"), |_| true),
    ];
    assert_usual_predictions(&Driver::embedded().using(&server).train_and_predict(RBCM));
    assert!(traps.iter().all(|trap| !trap.wait_for(1).is_empty()));
    assert_eq!(
        server.keys().iter().filter(|key| key.contains("/log/")).count(),
        1,
        "the version is published once"
    );
}

#[test]
fn two_writers_at_once_both_get_a_version() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server);
    let seen = AtomicUsize::new(0);
    let race = server
        .trap(Fault::Hold, move |request| request.is_conditional && seen.fetch_add(1, Ordering::Relaxed) < 2);
    let writers = [1, 2].map(|seed| driver.train(&format!("--method rbcm --max-iterations 0 --seed {seed}")));
    let puts = race.wait_for(2);
    assert_eq!(puts[0].key, puts[1].key);
    race.release();
    for writer in writers {
        writer.succeeds();
    }
    for version in [1, 2] {
        driver.start(&format!("models show m@{version}")).succeeds();
    }
}

/// The endpoints all name the test's server, so that even a broken check would reach nothing else.
#[test]
fn missing_credentials_are_named_and_the_metadata_service_is_not_asked() {
    let server = S3Server::start();
    let endpoint = server.env().remove(0).1;
    let driver = ["AWS_ENDPOINT_URL", "AWS_METADATA_ENDPOINT"]
        .into_iter()
        .fold(Driver::embedded(), |driver, variable| driver.with(variable, &endpoint));
    let log = driver.sql("SELECT * FROM 's3://bucket/train.csv'").fails(1, "no credentials for s3://bucket");
    assert!(log.contains("AWS_ACCESS_KEY_ID") && log.contains("DGP_INSTANCE_CREDENTIALS"));
    assert!(server.requests().is_empty());
}

#[test]
fn an_executor_uses_its_own_credentials_and_never_the_drivers() {
    let server = S3Server::start();
    let endpoint = server.env().remove(0).1;
    let without_keys =
        ["AWS_ENDPOINT_URL", "AWS_METADATA_ENDPOINT"].map(|name| (name.to_owned(), endpoint.clone()));
    let cluster = Cluster::with_environment(1, without_keys.to_vec());
    Driver::embedded().using(&server).on(&cluster).train(RBCM).fails(1, "no credentials for s3://bucket");
}

#[test]
fn a_denied_request_a_missing_bucket_and_a_missing_object_are_told_apart() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server);
    driver.sql("SELECT * FROM 's3://absent/train.csv'").fails(2, "the bucket s3://absent/ does not exist");
    driver.train("--warehouse s3://absent/models").fails(2, "the bucket s3://absent/ does not exist");
    let log = driver.sql("SELECT * FROM 's3://bucket/absent.csv'").fails(2, "s3://bucket/absent.csv");
    assert!(!log.contains("the bucket"));

    let log = driver.with("AWS_SECRET_ACCESS_KEY", "a-wrong-secret").train(RBCM).fails(1, "was denied (403");
    assert!(!log.contains("a-wrong-secret"));
}
