//! What clients can reach and change.

use std::os::unix::fs::symlink;

use super::{Server, with_model};
use crate::support::Workspace;

#[test]
fn clients_stay_within_the_allowed_folders() {
    let (home, elsewhere) = (with_model(), Workspace::new());
    for folder in ["open", "open-not"] {
        elsewhere.write(&format!("{folder}/t.csv"), "n\n7\n");
    }
    let [open, shut] = ["open", "open-not"].map(|name| elsewhere.path(name).display().to_string());
    for (link, target) in [
        ("door", shut.clone()),
        ("linked.csv", format!("{shut}/t.csv")),
        ("dangling.csv", format!("{shut}/new.csv")),
        ("table/part.csv", format!("{shut}/t.csv")),
        ("hive/n=1", shut.clone()),
        ("models/leaky/versions/deep/file", format!("{shut}/t.csv")),
        ("fine", open.clone()),
    ] {
        std::fs::create_dir_all(home.path(link).parent().unwrap()).unwrap();
        symlink(target, home.path(link)).unwrap();
    }
    let server = Server::start(&home, &format!("--init init.sql --allow {open}"));
    assert_eq!(server.psql(&format!("SELECT n FROM '{open}/t.csv' UNION ALL SELECT n FROM 'fine'")), "7\n7");

    let reads = [
        format!("{shut}/t.csv"),
        format!("file://{shut}/absent.csv"),
        format!("{open}/../open-not/t.csv"),
        format!("{open}*/t.csv"),
        "fine/../open-not/t.csv".into(),
        "door/t.csv".into(),
        "do*/t.csv".into(),
        "linked.csv".into(),
        "table".into(),
    ];
    for path in reads {
        server.refuses("dgp", &format!("SELECT * FROM '{path}'"), "42501");
    }
    for sql in [
        "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 'door/t.csv'",
        "PREPARE p AS SELECT * FROM read_csv('door/t.csv')",
        "COPY (SELECT 1) TO 'door/new.csv'",
        "COPY (SELECT 1) TO 'dangling.csv'",
        "COPY (SELECT 1 AS n, 2 AS m) TO 'hive/' STORED AS CSV PARTITIONED BY (n)",
        "CREATE MODEL 'door/m' OPTIONS (target = 'y') AS SELECT * FROM sales",
        "CREATE MODEL m OPTIONS (target = 'y', hyperparameters = 'linked.csv') AS SELECT * FROM sales",
        "SELECT * FROM predict(leaky, sales)",
        "DROP MODEL IF EXISTS 'door/m'",
        "SET datafusion.runtime.temp_directory = 'door'",
        "SET datafusion.execution.batch_size = 1000000000000",
        "PREPARE p AS SET datafusion.runtime.temp_directory = 'door'",
    ] {
        server.refuses("dgp", sql, "42501");
    }
    assert_eq!(std::fs::read_dir(&shut).unwrap().count(), 1);

    home.write("outside.sql", "SELECT 1;\nCREATE VIEW v AS SELECT * FROM 'door/t.csv'");
    assert!(
        home.dgp("serve --port 0 --init outside.sql").fails(1, "see --allow").contains("outside.sql, line 2")
    );
}

#[test]
fn a_read_only_server_predicts_but_changes_nothing() {
    let home = with_model();
    let server = Server::start(&home, "--init init.sql --read-only");
    for sql in [
        "CREATE OR REPLACE MODEL waves OPTIONS (target = 'y') AS SELECT * FROM sales",
        "COPY sales TO 'copy.csv'",
        "SELECT * FROM cross_validate(sales, target => 'y')",
        "PROMOTE MODEL waves",
        "ROLLBACK MODEL waves",
        "PRUNE MODEL waves KEEP 1",
        "DROP MODEL waves",
    ] {
        server.refuses("dgp", sql, "25006");
    }
    assert_eq!(server.psql("SELECT count(predicted_y) FROM scored"), "200");
    assert_eq!(server.psql("SELECT count(baseline) FROM explain_predict(waves, sales)"), "200");
    assert!(!home.path("copy.csv").exists());
}

#[test]
fn some_files_can_be_read_but_not_written() {
    let (home, elsewhere) = (with_model(), Workspace::new());
    elsewhere.write("t.csv", "n\n7\n");
    home.write("data/raw/t.csv", "n\n8\n");
    std::fs::rename(home.path("init.sql"), home.path("init.txt")).unwrap();
    symlink("init.txt", home.path("alias.csv")).unwrap();
    std::fs::create_dir(home.path("hive")).unwrap();
    symlink("../data/raw", home.path("hive/n=1")).unwrap();
    let shut = elsewhere.path("").display().to_string();
    let flags = format!("--init init.txt --allow-read {shut} --allow-read data/raw --allow absent");
    let server = Server::start(&home, &flags);

    assert_eq!(server.psql(&format!("FROM '{shut}t.csv' UNION FROM 'data/raw' ORDER BY n")), "7\n8");
    for path in [&format!("{shut}t.csv"), "data/raw/new.csv", "data/", "init.txt", "alias.csv"] {
        server.refuses("dgp", &format!("COPY (SELECT 1) TO '{path}' STORED AS CSV"), "42501");
    }
    server.refuses(
        "dgp",
        "COPY (SELECT 1 AS n, 2 AS m) TO 'hive/' STORED AS CSV PARTITIONED BY (n)",
        "42501",
    );
    server.refuses("dgp", "CREATE MODEL 'data/raw/m' OPTIONS (target = 'y') AS FROM sales", "42501");
    assert_eq!(server.psql("COPY (SELECT 1) TO 'data/new.csv'"), "COPY 1");
    assert!(server.process.log().contains("absent does not exist"));
}

#[test]
fn an_init_script_elsewhere_stays_out_of_reach() {
    let (home, elsewhere) = (Workspace::new(), Workspace::new());
    elsewhere.write("init.sql", "SELECT 1");
    let script = elsewhere.path("init.sql").display().to_string();
    Server::start(&home, &format!("--init {script}")).refuses(
        "dgp",
        &format!("FROM read_csv('{script}')"),
        "42501",
    );
}
