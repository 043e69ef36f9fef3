//! What those who run a cluster see of it: logs, warnings, probes and metrics.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::driver::{Driver, RBCM, variables};
use super::{Cluster, Process, wait_until};
use crate::support::project_file;

/// The status and the body.
fn get(server: &Process, path: &str) -> (u16, String) {
    let mut socket = TcpStream::connect(server.wait_for_log("health and metrics at http://")).unwrap();
    write!(socket, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

fn metric(server: &Process, name: &str) -> f64 {
    let page = get(server, "/metrics").1;
    let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {name} in {page}")).parse().unwrap()
}

#[test]
fn probes_and_metrics_follow_the_cluster() {
    let mut cluster = Cluster::with_environment(0, variables(&[("DGP_METRICS_PORT", "0")]));
    assert_eq!(["/healthz", "/readyz", "/"].map(|path| get(&cluster.scheduler, path).0), [200, 503, 404]);
    cluster.add_executor(Vec::new());
    let manual = std::fs::read_to_string(project_file("docs/cluster.md")).unwrap();
    let probes: Vec<_> =
        manual.split("httpGet: {path: ").skip(1).map(|rest| rest.split(',').next().unwrap()).collect();
    assert_eq!(probes.len(), 4);
    for server in [&cluster.scheduler, &cluster.executors[0]] {
        probes.iter().for_each(|path| assert_eq!(get(server, path).0, 200));
        for line in get(server, "/metrics").1.lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
            assert!(
                manual.contains(&format!("`{}`", line.split(' ').next().unwrap())),
                "{line} is not in the manual"
            );
        }
    }

    let driver = Driver::embedded().on(&cluster);
    driver.sql("SELECT id % 2, sum(id) FROM 'train.csv' GROUP BY 1").succeeds();
    driver.sql("SELECT sum(10 / (id - 5)) FROM 'train.csv'").fails(1, "Divide by zero");
    for name in
        ["dgp_jobs_total{outcome=\"succeeded\"}", "dgp_jobs_total{outcome=\"failed\"}", "dgp_executors"]
    {
        assert_eq!(metric(&cluster.scheduler, name), 1.0, "{name}");
    }
    assert_eq!(metric(&cluster.executors[0], "dgp_executor_tasks_total{outcome=\"failed\"}"), 1.0);
    let log = cluster.scheduler.log();
    for line in ["succeeded in", "failed after", "failed on executor 127.0.0.1:", "Ballista: Job failed"] {
        wait_until(line, || cluster.scheduler.log().contains(line));
    }
    assert_eq!(log.matches("succeeded in").count(), 1);

    cluster.scheduler.kill();
    wait_until("the executor is not ready", || get(&cluster.executors[0], "/readyz").0 == 503);
    assert_eq!(get(&cluster.executors[0], "/healthz").0, 200);
    std::fs::remove_dir_all(cluster.executor_home(0).join("tmp")).unwrap();
    assert_eq!(
        get(&cluster.executors[0], "/healthz"),
        (503, "the work directory cannot be written\n".to_owned())
    );
}

#[test]
fn a_tasks_warning_reaches_its_own_driver_once() {
    let cluster = Cluster::start(1);
    assert!(!cluster.scheduler.log().contains("metrics"), "the port is opt-in");
    let driver = Driver::embedded();
    driver.train(RBCM).succeeds();
    let driver = driver.on(&cluster);
    let with_gaps =
        "SELECT * FROM evaluate(m, (SELECT a, b, CASE WHEN id >= 7 THEN y END AS y FROM 'score.csv'))";
    for statement in [with_gaps.to_owned(), format!("COPY ({with_gaps}) TO 'metrics.csv'")] {
        let log = driver.sql(&statement).wait().stderr;
        assert_eq!(log.matches("warning: 7 rows have no finite `y`").count(), 1, "{log}");
    }
    assert_eq!(driver.sql("SELECT * FROM evaluate(m, 'score.csv')").wait().stderr, "");
}
