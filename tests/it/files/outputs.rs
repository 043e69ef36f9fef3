//! Printing, and outputs that meet a failing store or a killed process.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use http::Method;

use super::sql;
use crate::cluster::{Cluster, Fault, Request, S3Server, files_below, wait_until};
use crate::support::Workspace;

/// More rows than any test waits for.
const ENDLESS: &str = "SELECT value AS x FROM range(1000000000000)";

fn copy_days(first: u32, to: &str) -> String {
    format!(
        "COPY (SELECT * FROM (VALUES ({first}, 'a/b'), (2, '100%')) AS t(x, day)) TO '{to}' PARTITIONED BY (day)"
    )
}

#[test]
fn each_format_prints_every_column() {
    let home = Workspace::new();
    let query = "SELECT 1.5 AS x, NULL::INT AS y, '=1' AS z";
    let printed = |options: &[&str]| home.start(&[&["sql", "-c", query], options].concat()).succeeds();
    assert_eq!(printed(&["--format", "csv"]), "x,y,z\n1.5,,'=1\n");
    assert_eq!(printed(&["--format", "csv", "--keep-formulas"]), "x,y,z\n1.5,,=1\n");
    assert_eq!(printed(&["--format", "json"]), "{\"x\":1.5,\"y\":null,\"z\":\"=1\"}\n");
    assert_eq!(printed(&[]), "   x |    y | z\n-----+------+----\n 1.5 | NULL | =1\n");
}

#[test]
fn a_closed_pipe_ends_the_query_quietly() {
    let home = Workspace::new();
    for format in ["table", "csv", "json"] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_dgp"));
        command.args(["sql", "--format", format, "-c", ENDLESS]).current_dir(home.path("")).env_clear();
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let first = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        assert!(first.contains('x'), "{first}");
        let ended = child.wait_with_output().unwrap();
        assert_eq!((ended.status.code(), ended.stderr), (Some(0), Vec::new()));
    }
}

#[test]
fn a_killed_write_leaves_the_earlier_output() {
    let home = Workspace::new();
    sql(&home, "COPY (SELECT 7 AS x) TO 'out/' STORED AS CSV").succeeds();
    let folder = home.path("out");
    let mut writer = sql(&home, &format!("COPY ({ENDLESS}) TO 'out/' STORED AS CSV"));
    let has_rows = |name: &String| name.starts_with('.') && folder.join(name).metadata().unwrap().len() > 0;
    wait_until("rows are written", || files_below(&folder).iter().any(has_rows));
    writer.kill();
    assert_eq!(sql(&home, "SELECT * FROM 'out/'").succeeds(), "x\n7\n");
}

#[test]
fn a_failed_upload_leaves_the_earlier_partitions() {
    let server = S3Server::start();
    let mut home = Workspace::new();
    home.environment = server.env();
    let (out, read) = (server.url("out/"), format!("SELECT * FROM '{}' ORDER BY day", server.url("out")));
    sql(&home, &copy_days(1, &out)).succeeds();
    let before = server.keys();

    let is_second_part = |request: &Request| request.method == Method::PUT && request.key.contains("2Fb");
    let trap = server.trap(Fault::Refuse(403, "AccessDenied"), is_second_part);
    sql(&home, &copy_days(9, &out)).fails(1, "was denied");
    assert_eq!(
        server
            .requests()
            .iter()
            .filter(|r| r.method == Method::DELETE && r.query.contains("uploadId"))
            .count(),
        2
    );
    assert_eq!(server.keys(), before);
    assert_eq!(sql(&home, &read).succeeds(), "x,day\n2,100%\n1,a/b\n");

    trap.release();
    sql(&home, &copy_days(9, &out)).succeeds();
    assert_eq!(sql(&home, &read).succeeds(), "x,day\n2,100%\n9,a/b\n");
}

#[test]
fn partitioned_text_is_read_on_a_cluster() {
    let (home, cluster) = (Workspace::new(), Cluster::start(1));
    sql(&home, &format!("{} STORED AS CSV", copy_days(1, "out/"))).succeeds();
    sql(&home, &copy_days(1, "packed/")).succeeds();
    let query = "SELECT day, sum(x) AS x FROM (SELECT * FROM 'out' UNION ALL SELECT * FROM 'packed') GROUP BY day ORDER BY x";
    let rows = home.start(&["sql", "--format", "csv", "--scheduler", cluster.url(), "-c", query]).succeeds();
    assert_eq!(rows, "day,x\na/b,2\n100%,4\n");
}
