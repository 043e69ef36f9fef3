//! Executors that stay up but misbehave: a broken link, a failing disk, too few file descriptors.

use std::fs::File;
use std::time::Duration;

use http::Method;

use super::driver::{Driver, cluster_on_s3};
use super::s3_server::{Fault, files_below};
use super::{Cluster, S3Server, wait_until};

const TOTALS: &str = r#"{"n":40000,"total":799980000}"#;

/// Writes the ids under 40,000 into `files` files below `folder`, and returns a query of several stages on them.
fn grouping(driver: Driver, folder: &str, files: usize) -> String {
    let copy = |file| {
        format!(
            "COPY (SELECT value AS id FROM generate_series({file}, 39999, {files})) TO '{folder}/{file}.parquet';"
        )
    };
    driver.sql(&(0..files).map(copy).collect::<String>()).succeeds();
    format!(
        "SELECT sum(n) AS n, sum(total) AS total
         FROM (SELECT count(*) AS n, sum(id) AS total FROM '{folder}/' GROUP BY id % 5000)"
    )
}

fn local_grouping(driver: &Driver, files: usize) -> String {
    grouping(Driver::embedded(), driver.path("ids").to_str().unwrap(), files)
}

fn hold_reads(server: &S3Server, client: &'static str) -> std::sync::Arc<super::s3_server::Trap> {
    server.trap(Fault::Hold, move |request| request.client == client && request.method == Method::GET)
}

#[test]
fn a_report_whose_reply_is_lost_counts_once() {
    let (server, mut cluster, driver) = cluster_on_s3(0);
    ["executor-0", "executor-1"]
        .into_iter()
        .for_each(|name| cluster.add_linked_executor(server.env_of(name)));
    let query = grouping(Driver::embedded().using(&server), &server.url("ids"), 4);
    let [first, second] = ["executor-0", "executor-1"].map(|client| hold_reads(&server, client));
    let command = driver.sql(&query);
    first.wait_for(1);
    second.wait_for(1);
    let (link, (job, _)) = (&cluster.links[0][0], cluster.stages().remove(0));
    link.lose_replies();
    first.release();
    wait_until("the report is sent", || link.has_sent(&job));
    std::thread::sleep(Duration::from_millis(200));
    link.mend();
    // It is sent again after half a second.
    std::thread::sleep(Duration::from_secs(2));
    second.release();
    assert_eq!(command.succeeds().trim(), TOTALS);
}

#[test]
fn a_shuffle_file_that_is_cut_short_is_noticed() {
    // The driver reads the first query's files, and a later stage the second's.
    for order in ["", "ORDER BY id"] {
        let (server, cluster, driver) = cluster_on_s3(2);
        grouping(Driver::embedded().using(&server), &server.url("ids"), 4);
        let query = format!("SELECT id FROM 's3://bucket/ids/' {order}");
        let slow = server
            .trap(Fault::Hold, |request| request.client != "driver" && request.key.ends_with("3.parquet"));
        let command = driver.sql(&query);
        let home = cluster.executor_home(usize::from(slow.wait_for(1)[0].client == "executor-0"));
        let mut cut = false;
        wait_until("the other task has written its file", || {
            for file in files_below(&home).into_iter().filter(|file| file.ends_with(".arrow")) {
                let bytes = std::fs::read(home.join(&file)).unwrap();
                if bytes.ends_with(&[255, 255, 255, 255, 0, 0, 0, 0]) {
                    // All but the schema goes, which leaves a stream that seems whole.
                    let schema = 8 + u32::from_le_bytes(bytes[4..8].try_into().unwrap());
                    File::options()
                        .write(true)
                        .open(home.join(&file))
                        .unwrap()
                        .set_len(schema.into())
                        .unwrap();
                    cut = true;
                }
            }
            cut
        });
        slow.release();
        assert_eq!(command.succeeds().lines().count(), 40_000);
    }
}

#[test]
fn work_moves_away_from_a_failing_disk_and_the_executor_is_named() {
    for is_full in [true, false] {
        let mut cluster = Cluster::start(1);
        cluster.add_executor_with(
            if is_full { "trap '' XFSZ; ulimit -f 1" } else { "" },
            Vec::new(),
            &["--threads", "2"],
        );
        if !is_full {
            let folder = cluster.executor_home(1).join("tmp");
            std::fs::remove_dir_all(&folder).unwrap();
            std::fs::write(folder, "no longer a folder").unwrap();
        }
        let (address, driver) =
            (cluster.executors[1].wait_for_log("listening on "), Driver::embedded().on(&cluster));
        let query = local_grouping(&driver, 4);

        let first = driver.sql(&query).wait();
        assert_eq!(first.stdout.trim(), TOTALS, "{}", first.stderr);
        assert!(
            first.stderr.contains(&format!("executor {address} cannot use a temporary file")),
            "{}",
            first.stderr
        );
        cluster.scheduler.wait_for_log(&format!("executor {address} is suspended for 60 s"));
        cluster.scheduler.wait_for_log(&format!("failed on executor {address}"));
        let second = driver.sql(&query).wait();
        assert_eq!((second.stdout.trim(), second.stderr.as_str()), (TOTALS, ""));

        cluster.executors[0].signal(libc::SIGTERM);
        cluster.scheduler.wait_for_log(" left");
        for query in [query.as_str(), "SELECT id FROM 'ids/'"] {
            driver.sql(query).fails(1, &format!("executor {address} cannot use a temporary file"));
        }
    }
}

#[test]
fn many_threads_make_do_with_few_file_descriptors() {
    for threads in [32, 64] {
        let mut cluster = Cluster::start(0);
        for _ in 0..2 {
            cluster.add_executor_with("ulimit -n 1024", Vec::new(), &["--threads", &threads.to_string()]);
        }
        let driver = Driver::embedded().on(&cluster);
        let ended = driver.sql(&local_grouping(&driver, 2 * threads)).wait();
        assert_eq!((ended.stdout.trim(), ended.stderr.as_str()), (TOTALS, ""));
    }
}
