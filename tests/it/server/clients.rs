//! What psql, psycopg, pandas and SQLAlchemy can do.

use super::{Server, with_model};
use crate::cluster::Cluster;

#[test]
fn psql_lists_tables_and_runs_scripts() {
    let home = with_model();
    let mut server = Server::start(&home, "--init init.sql");
    assert_eq!(server.psql("\\d"), "public|notes|table|dgp\npublic|sales|table|dgp\npublic|scored|view|dgp");
    for command in ["\\d sales", "\\d+ sales"] {
        let columns = server.psql(command);
        assert!(columns.starts_with("a|double precision|") && columns.lines().count() == 3, "{columns}");
    }
    assert!(server.psql("\\d scored").contains("predicted_y_upper|double precision|"));
    assert!(server.psql("\\dn").contains("public|dgp"));
    assert!(server.psql("\\l").contains("datafusion|dgp|"));
    assert!(server.psql("BEGIN; COPY (SELECT * FROM scored) TO 'out.parquet'; COMMIT").ends_with("COMMIT"));
    assert_eq!(server.psql("SELECT count(*) FROM 'out.parquet'"), "200");
    server.refuses("dgp", "SELECT * FROM sales, pg_catalog.pg_class", "cannot read your tables too");
    server.process.signal(libc::SIGTERM);
    assert_eq!(server.process.wait().code, Some(0));
}

#[test]
fn a_client_is_warned_of_a_table_that_differs_from_training() {
    let (mut home, cluster) = (with_model(), Cluster::start(1));
    let query = "SELECT count(*) FROM predict(waves, (SELECT NULL AS a, b FROM sales))";
    for _ in ["embedded", "cluster"] {
        let server = Server::start(&home, "--init init.sql");
        let notices = String::from_utf8(server.try_psql("dgp", query).stderr).unwrap();
        assert_eq!(
            notices.matches("column `a` has 200 of 200 rows with a missing value").count(),
            1,
            "{notices}"
        );
        server.refuses("dgp", &format!("SET strict = true; {query}"), "column `a` has 200 of 200 rows");
        server.refuses("dgp", "SELECT * FROM '-'", "does not exist");
        home.use_cluster(&cluster);
    }
}

#[test]
fn psycopg_runs_statements() {
    Server::start(&with_model(), "--init init.sql").passes("statements.py");
}

#[test]
fn pandas_and_sqlalchemy_find_read_and_upload_tables() {
    Server::start(&with_model(), "--init init.sql").passes("notebook.py");
}

#[test]
fn other_drivers_connect_and_their_parameters_get_types() {
    Server::start(&with_model(), "--init init.sql").passes("drivers.py");
}

#[test]
fn rows_are_copied_to_and_from_a_client() {
    let home = with_model();
    let server = Server::start(&home, "--init init.sql");
    server.passes("copying.py");
    assert_eq!(server.psql("\\copy (SELECT * FROM scored) TO 'mine.csv' CSV HEADER"), "COPY 200");
    assert_eq!(server.psql("SELECT count(*) FROM (FROM 'mine.csv' INTERSECT FROM 'expected.csv')"), "200");
}

#[test]
fn clients_do_not_disturb_each_other() {
    Server::start(&with_model(), "--init init.sql").passes("crowd.py");
}

#[test]
fn the_protocol_is_followed_and_checked() {
    Server::start(&with_model(), "--init init.sql --max-connections 2").passes("protocol.py");
}

#[test]
fn work_on_files_runs_and_is_cancelled_on_the_cluster() {
    let (mut home, cluster) = (with_model(), Cluster::start(1));
    home.use_cluster(&cluster);
    let server = Server::start(&home, "--init init.sql");
    server.psql("CREATE MODEL again OPTIONS (target = 'y', max_iterations = 5) AS SELECT * FROM sales");
    let agreeing = "SELECT count(*) FROM predict(again, sales) AS new JOIN 'expected.csv' AS old USING (a)
                    WHERE abs(new.predicted_y - old.predicted_y) < 1e-9";
    assert_eq!(server.psql(agreeing), "200");
    assert!(server.psql("\\dt").contains("sales"));

    let endless = "SELECT count(*) FROM sales p, sales q, sales r, sales s, sales t
                   WHERE p.a + q.a + r.a + s.a + t.a > 99";
    // On a busy machine the time may be up before the job is submitted.
    let cancels_a_job = |seconds: u32| {
        server.refuses(&format!("options='-c statement_timeout={seconds}s'"), endless, "57014");
        cluster.scheduler.log().contains("cancelled job")
    };
    assert!([2, 2, 4, 8, 16, 32, 64].into_iter().any(cancels_a_job));
}

#[test]
fn an_operators_warning_reaches_the_client_on_either_engine() {
    let (mut home, cluster) = (with_model(), Cluster::start(1));
    let query = "SELECT is_anomaly, count(*)
                 FROM anomalies(waves, (SELECT a, b, CASE WHEN a > 0 THEN y END AS y FROM sales)) GROUP BY 1";
    for _ in ["embedded", "cluster"] {
        let output = Server::start(&home, "--init init.sql").try_psql("dgp", query);
        let notices = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && notices.contains("rows have no finite `y`"), "{notices}");
        home.use_cluster(&cluster);
    }
}

#[test]
fn an_expert_too_large_for_the_memory_is_refused_and_the_server_goes_on() {
    let home = crate::support::Workspace::new();
    let server = Server::start(&home, "--memory-limit 256MB");
    for rows in [5000, 300_000] {
        for call in [
            "gp_likelihood(expert, kernel)",
            "gp_information(expert, kernel)",
            "gp_predict(expert, block, kernel, 'local')",
            "gp_grbcm(1, expert, expert, block, kernel)",
            "gp_fitc(expert, expert, kernel)",
        ] {
            let query = format!(
                "SELECT {call} FROM (
                   SELECT gp_pack(gp_point(value), 1) AS expert, gp_kernel('se', [1.0], 1, 0.1) AS kernel,
                          gp_block(value, gp_point(value), 1) FILTER (WHERE value = 1) AS block
                   FROM generate_series(1, {rows}))"
            );
            server.refuses("dgp", &query, "make smaller experts, or raise --memory-limit");
        }
    }
    assert_eq!(server.psql("SELECT 1"), "1");
}
