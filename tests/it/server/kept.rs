//! `--keep-tables`.

use std::time::Duration;

use super::{Server, with_model};
use crate::cluster::{Cluster, S3Server, files_below};
use crate::support::Workspace;

const FLAGS: &str = "--keep-tables";

#[test]
fn connections_share_tables() {
    Server::start(&with_model(), "--init init.sql --keep-tables").passes("kept.py");
}

#[test]
fn tables_views_and_schemas_outlast_the_server() {
    let (mut home, cluster) = (with_model(), Cluster::start(1));
    Server::start(&home, FLAGS).psql(
        "CREATE SCHEMA \"a/b\"; CREATE SCHEMA empty;
         CREATE TABLE \"a/b\".\"../T\" (n INT NOT NULL, note TEXT DEFAULT 'it''s');
         CREATE EXTERNAL TABLE files STORED AS CSV LOCATION 'sales.csv';
         CREATE TABLE first AS FROM files; ALTER TABLE first RENAME TO sales;
         CREATE VIEW draft AS FROM predict(waves, sales); ALTER TABLE draft RENAME TO scored;
         CREATE TABLE gone (n INT); DROP TABLE gone; CREATE TEMP TABLE own (n INT)",
    );
    home.use_cluster(&cluster);
    let server = Server::start(&home, FLAGS);
    assert_eq!(server.psql("\\dt public.*"), "public|files|table|dgp\npublic|sales|table|dgp");
    assert_eq!(server.psql("SELECT count(*) FROM (FROM scored INTERSECT FROM 'expected.csv')"), "200");
    server.psql("INSERT INTO \"a/b\".\"../T\" (n) VALUES (1); CREATE TABLE empty.t (n INT)");
    assert_eq!(server.psql("FROM \"a/b\".\"../T\""), "1|it's");
    server.psql("CREATE MODEL again OPTIONS (target = 'y', max_iterations = 1) AS FROM sales");

    let reader = Server::start(&home, "--keep-tables --read-only");
    reader.refuses("dgp", "DELETE FROM sales", "25006");
    assert!(reader.psql("CREATE TEMP TABLE t AS FROM sales; SELECT count(*) FROM t").ends_with("200"));
}

#[test]
fn two_servers_on_one_bucket_lose_no_row() {
    let (mut home, store) = (Workspace::new(), S3Server::start());
    home.environment = [store.env(), vec![("DGP_WAREHOUSE".into(), store.url("models"))]].concat();
    let servers = [(); 2].map(|()| Server::start(&home, FLAGS));
    servers[0].psql("CREATE TABLE t (n INT)");
    let inserts = "INSERT INTO t VALUES (1);".repeat(40);
    let writers =
        servers.each_ref().map(|server| server.client("psql").args(["-Xq", "-c", &inserts]).spawn().unwrap());
    assert_eq!(writers.map(|mut writer| writer.wait().unwrap().success()), [true; 2]);
    assert_eq!(servers[1].psql("SELECT count(*) FROM t"), "80");
    let files = |folder: &str| store.keys().iter().filter(|key| key.contains(folder)).count();
    assert!(files("/parts/") <= 7 && files("/log/") == 64, "{:?}", store.keys());
}

#[test]
fn a_killed_server_leaves_each_statement_whole_or_undone() {
    let home = Workspace::new();
    Server::start(&home, FLAGS).psql("CREATE TABLE t AS SELECT 0 AS n FROM generate_series(1, 20000)");
    for moment in 0..12 {
        let mut server = Server::start(&home, FLAGS);
        assert_eq!(server.psql("SELECT count(*), count(DISTINCT n) FROM t"), "20000|1");
        let before = server.psql("SELECT max(n) FROM t");
        let updates = "UPDATE t SET n = n + 1;".repeat(2000);
        let mut writer = server
            .client("psql")
            .args(["-Xq", "-c", &updates])
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap();
        while server.psql("SELECT max(n) FROM t") == before {}
        std::thread::sleep(Duration::from_millis(3 * moment));
        server.process.signal(libc::SIGKILL);
        server.process.wait();
        writer.wait().unwrap();
    }

    let parts = home.path("models/_tables/parts");
    for part in files_below(&parts).iter().map(|name| parts.join(name)) {
        let mut bytes = std::fs::read(&part).unwrap();
        bytes.iter_mut().rev().nth(100).into_iter().for_each(|byte| *byte ^= 1);
        std::fs::write(part, bytes).unwrap();
    }
    home.dgp("serve --port 0 --keep-tables").fails(1, "is damaged");
}
