//! Executors and schedulers that die, come late or are missing.
//!
//! The store holds back one request, so that the fault strikes at a known point of the run.

use http::Method;

use super::driver::{Driver, RBCM, assert_usual_predictions, cluster_on_s3, reads_experts, writes_experts};
use super::process::wait_until;
use super::s3_server::{Fault, Request};
use super::{Cluster, Process, S3Server};

/// Runs a command, kills the executor that makes the first request of a kind, and returns the output.
fn despite_a_kill(
    server: &S3Server,
    cluster: &mut Cluster,
    at: fn(&Request) -> bool,
    start: impl FnOnce() -> Process,
) -> String {
    let trap = server.trap_every(usize::MAX, Fault::Hold, at);
    let command = start();
    let client = trap.wait_for(1).remove(0).client;
    cluster.executors[client.strip_prefix("executor-").unwrap().parse::<usize>().unwrap()].kill();
    command.succeeds()
}

#[test]
fn an_executor_is_killed_while_packing() {
    let (server, mut cluster, driver) = cluster_on_s3(2);
    despite_a_kill(&server, &mut cluster, writes_experts, || driver.train(RBCM));
    assert_usual_predictions(&driver.predict("").succeeds());
}

#[test]
fn an_executor_is_killed_while_fitting() {
    let (server, mut cluster, driver) = cluster_on_s3(2);
    despite_a_kill(&server, &mut cluster, reads_experts, || driver.train(RBCM));
    assert_usual_predictions(&driver.predict("").succeeds());
}

#[test]
fn an_executor_is_killed_while_scoring() {
    let (server, mut cluster, driver) = cluster_on_s3(2);
    Driver::embedded().using(&server).train(RBCM).succeeds();
    assert_usual_predictions(&despite_a_kill(&server, &mut cluster, reads_experts, || driver.predict("")));
}

/// The rows are numbered again, while the other executor still has sums for their first numbers.
#[test]
fn the_executor_that_numbered_the_rows_is_killed_as_scoring_ends() {
    let (server, mut cluster, driver) = cluster_on_s3(2);
    Driver::embedded().using(&server).train(RBCM).succeeds();
    let is_spool = |request: &Request| request.key.ends_with(".arrow") && request.client != "driver";
    let trap = server.trap(Fault::Hold, move |request| is_spool(request) && request.method == Method::GET);
    let scoring = driver.predict("");
    trap.wait_for(1);
    let spooling = server.requests().into_iter().find(is_spool).unwrap();
    cluster.executors[usize::from(spooling.client == "executor-1")].kill();
    cluster.scheduler.wait_for_log("left");
    trap.release();
    assert_usual_predictions(&scoring.succeeds());
}

/// The output is far more than a connection buffers, so most of it is still on the executors.
#[test]
fn executors_are_killed_while_the_driver_writes_their_output() {
    let (server, mut cluster, driver) = cluster_on_s3(1);
    let trap = server.trap(Fault::Hold, |request| request.query.contains("partNumber=1"));
    let noise: Vec<_> = (0..8).map(|column| format!("random() AS x{column}")).collect();
    let (noise, output) = (noise.join(", "), server.url("out.parquet"));
    let copying = driver.sql(&format!(
        "COPY (SELECT value, {noise} FROM generate_series(1, 1200000)) TO '{output}';
         SELECT count(*) AS n, sum(value) AS total FROM '{output}'"
    ));
    trap.wait_for(1);
    cluster.executors[0].kill();
    cluster.add_executor(server.env_of("executor-1"));
    trap.release();
    copying.wait_for_log("cannot be read; running the job again");
    assert_eq!(copying.succeeds().trim(), r#"{"n":1200000,"total":720000600000}"#);
}

/// The survivor's task is cancelled with its stage, and the job goes on only if that task's slot is freed.
#[test]
fn an_executor_is_stopped_while_the_other_uses_its_output() {
    let (server, mut cluster, driver) = cluster_on_s3(2);
    let trap = server.trap_every(usize::MAX, Fault::Hold, writes_experts);
    let training = driver.train(RBCM);
    let other = usize::from(trap.wait_for(1)[0].client == "executor-0");
    cluster.executors[other].signal(libc::SIGTERM);
    assert_eq!(cluster.executors[other].wait().code, Some(0));
    assert_eq!(cluster.executor_home(other).join("tmp").read_dir().unwrap().count(), 0);
    training.succeeds();
    assert_usual_predictions(&driver.predict("").succeeds());
}

#[test]
fn an_executor_that_joins_midway_gets_work() {
    let (server, mut cluster, driver) = cluster_on_s3(1);
    let trap = server.trap(Fault::Hold, reads_experts);
    let training = driver.train(RBCM);
    trap.wait_for(1);
    cluster.add_executor(server.env_of("executor-1"));
    assert_eq!(trap.wait_for(2)[1].client, "executor-1");
    trap.release();
    training.succeeds();
    assert_usual_predictions(&driver.predict("").succeeds());
}

#[test]
fn a_run_outlives_a_restart_of_the_scheduler() {
    let (server, mut cluster, driver) = cluster_on_s3(2);
    let trap = server.trap_every(usize::MAX, Fault::Hold, reads_experts);
    let training = driver.train(RBCM);
    trap.wait_for(1);
    cluster.restart_scheduler();
    training.wait_for_log("running the job again");
    training.succeeds();
    assert_usual_predictions(&driver.predict("").succeeds());
    wait_until("both executors register again", || cluster.scheduler.log().matches("joined").count() >= 2);
    assert_eq!(trap.holding(), 0, "the old scheduler's task was given up");
}

#[test]
fn a_missing_scheduler_or_executor_is_reported_and_not_waited_for_long() {
    let mut cluster = Cluster::start(0);
    let driver = Driver::embedded().on(&cluster).with("DGP_CLUSTER_WAIT", "1");
    driver.train(RBCM).fails(1, "has no executors; start one with `dgp executor");

    cluster.scheduler.signal(libc::SIGTERM);
    assert_eq!(cluster.scheduler.wait().code, Some(0));
    driver.train(RBCM).fails(1, &format!("cannot reach a scheduler at {}", cluster.url()));
    driver.start("executor").fails(1, "start one with `dgp scheduler`");
    assert_eq!(driver.files("models"), [""; 0]);
}

#[test]
fn a_driver_says_that_it_waits_and_goes_on_when_an_executor_comes() {
    let mut cluster = Cluster::start(0);
    let driver = Driver::embedded().on(&cluster).with("DGP_CLUSTER_WAIT", "600");
    let query = driver.sql("SELECT max(id) AS last FROM 'train.csv'");
    query.wait_for_log("has no executors; waiting up to 600 s");
    cluster.add_executor(Vec::new());
    assert_eq!(query.succeeds().trim(), r#"{"last":399}"#);
}

#[test]
fn a_run_that_loses_every_executor_fails_and_cleans_up() {
    let (server, mut cluster, driver) = cluster_on_s3(1);
    let driver = driver.with("DGP_CLUSTER_WAIT", "1");
    let trap = server.trap(Fault::Hold, reads_experts);
    let training = driver.train(RBCM);
    trap.wait_for(1);
    cluster.executors[0].signal(libc::SIGTERM);
    training.fails(1, "has no executors");
    assert_eq!(server.keys(), ["score.csv", "train.csv"]);
}
