//! Drivers that are stopped, killed or out of disk.

use std::fs::File;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use super::driver::{Driver, RBCM, assert_usual_predictions, cluster_on_s3, reads_experts, table};
use super::process::wait_until;
use super::s3_server::Fault;
use super::{Cluster, Process, S3Server};
use crate::support::{json_lines, number};

fn scratch_keys(server: &S3Server) -> Vec<String> {
    server.keys().into_iter().filter(|key| key.contains("_scratch/")).collect()
}

#[test]
fn ctrl_c_and_sigterm_cancel_the_clusters_job_and_remove_scratch() {
    let (server, cluster, driver) = cluster_on_s3(1);
    for (signal, cancelled) in [(libc::SIGINT, 1), (libc::SIGTERM, 2)] {
        let trap = server.trap(Fault::Hold, reads_experts);
        let mut training = driver.train(RBCM);
        trap.wait_for(1);
        assert!(!scratch_keys(&server).is_empty());

        training.signal(signal);
        assert_ne!(training.wait().code, Some(0));
        assert_eq!(scratch_keys(&server), [""; 0]);
        wait_until("the job is cancelled", || {
            cluster.scheduler.log().matches("cancelled job").count() == cancelled
        });
        // The only slot is free again although the store has not answered.
        driver.sql("SELECT 1").succeeds();
        trap.release();
    }
}

#[test]
fn a_killed_drivers_job_is_cancelled_and_its_scratch_can_be_pruned() {
    let (server, cluster, driver) = cluster_on_s3(1);
    let trap = server.trap(Fault::Hold, reads_experts);
    let mut training = driver.train(RBCM);
    trap.wait_for(1);
    training.kill();
    cluster.scheduler.wait_for_log("cancelled job");

    let left = scratch_keys(&server);
    assert!(!left.is_empty());
    driver.start("models prune").succeeds();
    assert_eq!(scratch_keys(&server), left, "its lease has not run out");

    let an_hour_ago = SystemTime::now() - Duration::from_secs(3600);
    for key in left {
        File::open(server.file(&key)).unwrap().set_modified(an_hour_ago).unwrap();
    }
    driver.start("models prune").succeeds();
    assert_eq!(scratch_keys(&server), [""; 0]);
}

#[test]
fn a_temporary_folder_is_pruned_once_its_run_is_dead() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server);
    let trap = server.trap(Fault::Hold, reads_experts);
    let mut training = driver.train(RBCM);
    trap.wait_for(1);
    driver.start("models prune").succeeds();
    assert!(!driver.files("tmp").is_empty());

    training.kill();
    driver.start("models prune").succeeds();
    assert_eq!(driver.files("tmp"), [""; 0]);
}

/// Trains until a checkpoint is written and the model is about to be published, and kills the driver there.
fn train_and_be_killed(server: &S3Server, driver: &Driver) {
    let slow_start = server.trap(Fault::Hold, reads_experts);
    let publication = server.trap(Fault::Hold, |request| request.is_conditional);
    let mut training = driver.train(RBCM);
    slow_start.wait_for(1);
    // Checkpoints are a second apart.
    std::thread::sleep(Duration::from_millis(1100));
    slow_start.release();
    publication.wait_for(1);
    training.kill();
    wait_until("the store forgets the request", || publication.holding() == 0);
    publication.release();
}

#[test]
fn a_killed_run_resumes_from_its_checkpoint() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server);
    train_and_be_killed(&server, &driver);
    let key = server.keys().into_iter().find(|key| key.contains("_checkpoints/")).unwrap();
    let checkpoint: Value = serde_json::from_reader(File::open(server.file(&key)).unwrap()).unwrap();
    let saved_seconds = number(&checkpoint["answers"][0], "seconds");

    let training = driver.train(RBCM);
    training.wait_for_log("resuming from a checkpoint");
    training.succeeds();
    // An evaluation that was made again would not have taken the same time to the nanosecond.
    let history = driver.sql("SELECT seconds FROM training_info(m)").succeeds();
    assert_eq!(number(&json_lines(&history)[0], "seconds"), saved_seconds);
    assert_usual_predictions(&driver.predict("").succeeds());
}

#[test]
fn a_checkpoint_of_other_input_is_not_used() {
    let server = S3Server::start();
    let driver = Driver::embedded().using(&server);
    server.put("train.csv", table(401));
    train_and_be_killed(&server, &driver);

    server.put("train.csv", table(400));
    let training = driver.train(RBCM);
    training.wait_for_log("the input has changed");
    training.succeeds();
    assert_usual_predictions(&driver.predict("").succeeds());
}

/// With a cluster writing the scratch files and experts, the driver's disk fills at the very last step.
#[test]
fn a_full_disk_leaves_the_previous_model_and_output() {
    let (cluster, driver) = (Cluster::start(1), Driver::embedded());
    driver.train(RBCM).succeeds();
    driver.predict("--output scored.jsonl").succeeds();
    let files = driver.files("");

    for engine in [String::new(), format!("--scheduler {}", cluster.url())] {
        for command in [
            "train train.csv --target y --model m --method gpoe --max-iterations 0",
            "predict train.csv --model m --output scored.jsonl",
        ] {
            let arguments: Vec<_> = command.split(' ').chain(engine.split_whitespace()).collect();
            Process::start_on_full_disk(&driver.path(""), &driver.environment, &arguments)
                .fails(1, "no space is left");
            assert_eq!(driver.files(""), files);
        }
    }
    assert_usual_predictions(&std::fs::read_to_string(driver.path("scored.jsonl")).unwrap());
    assert_usual_predictions(&driver.predict("").succeeds());
}
