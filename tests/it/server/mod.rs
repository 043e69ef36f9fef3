//! `dgp serve`, used by real clients on loopback.

mod access;
mod clients;
mod kept;
mod login;

use std::process::{Command, Output};

use crate::cluster::Process;
use crate::support::{Workspace, project_file, python, waves};

/// A running server, and the variables by which its clients find it.
struct Server<'a> {
    process: Process,
    home: &'a Workspace,
    variables: Vec<(&'static str, String)>,
}

/// A folder with a table, a model, the model's predictions, and `init.sql`.
fn with_model() -> Workspace {
    let home = Workspace::new();
    home.sql(&format!(
        "COPY ({}) TO 'sales.csv';
         CREATE MODEL waves OPTIONS (target = 'y', max_iterations = 5) AS SELECT * FROM 'sales.csv';
         COPY (SELECT * FROM predict(waves, 'sales.csv')) TO 'expected.csv'",
        waves(200, 1)
    ));
    home.write(
        "init.sql",
        "CREATE EXTERNAL TABLE sales STORED AS CSV LOCATION 'sales.csv';
         CREATE VIEW scored AS SELECT * FROM predict(waves, sales);
         CREATE TABLE notes (n BIGINT) AS VALUES (1)",
    );
    home
}

impl<'a> Server<'a> {
    fn start(home: &'a Workspace, flags: &str) -> Self {
        let process = home.dgp(&format!("serve --port 0 --threads 2 {flags}"));
        let port = process.wait_for_log("listening on postgresql://dgp@127.0.0.1:").replace("/dgp", "");
        let variables = vec![("PGHOST", "127.0.0.1".into()), ("PGPORT", port), ("PGUSER", "dgp".into())];
        Self { process, home, variables }
    }

    /// None of the user's own PostgreSQL settings reach a client.
    fn client(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.home.path("")).env_clear().envs(self.variables.iter().cloned());
        command.env("HOME", self.home.path("")).envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
    }

    fn try_psql(&self, connection: &str, sql: &str) -> Output {
        let arguments = ["-XwAt", "-v", "VERBOSITY=verbose", "-d", connection, "-c", sql];
        self.client("psql").args(arguments).output().expect("these tests need PostgreSQL's psql on the PATH")
    }

    /// What psql prints, with `|` between columns.
    #[track_caller]
    fn psql(&self, sql: &str) -> String {
        let output = self.try_psql("dgp", sql);
        assert!(output.status.success(), "{sql}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_string()
    }

    #[track_caller]
    fn refuses(&self, connection: &str, sql: &str, reason: &str) {
        let output = self.try_psql(connection, sql);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && message.contains(reason),
            "{sql}: expected {reason}, got `{message}`"
        );
    }

    /// Runs one of the scripts in tests/clients.
    #[track_caller]
    fn passes(&self, script: &str) {
        let advice =
            "these tests need a Python, named by DGP_PYTHON, with tests/clients/requirements.txt installed";
        let script = project_file(&format!("tests/clients/{script}"));
        let output = self.client(&python()).args(["-B", &script]).output().expect(advice);
        let report = String::from_utf8_lossy(&output.stderr);
        assert!(!report.contains("ModuleNotFoundError"), "{advice}\n{report}");
        assert!(output.status.success(), "{report}");
        assert!(!self.process.log().contains("panicked"));
    }
}
