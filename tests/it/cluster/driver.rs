//! The user's side of these tests: a folder with a small table, and the commands run from it.

use std::fmt::Write;
use std::path::PathBuf;

use http::Method;
use tempfile::TempDir;

use super::s3_server::{Request, files_below};
use super::{Cluster, Environment, Process, S3Server};
use crate::support::{assert_close, column, json_lines};

pub const RBCM: &str = "--method rbcm --experts 8 --tree 4,2 --max-iterations 3";

/// A smooth function of two inputs with some noise, as CSV.
pub fn table(rows: usize) -> String {
    (0..rows).fold("id,a,b,y\n".to_owned(), |mut text, id| {
        let [a, b, noise] = [0.754877666, 0.569840291, 0.381966011].map(|step| (id as f64 * step).fract());
        writeln!(text, "{id},{a:.6},{b:.6},{:.6}", (5.0 * a).sin() + b * b + 0.2 * noise).unwrap();
        text
    })
}

pub fn variables(pairs: &[(&str, &str)]) -> Environment {
    pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

/// Runs commands in a folder that holds `train.csv` and `score.csv`.
pub struct Driver {
    pub environment: Environment,
    home: TempDir,
    /// Goes before the tables' names.
    tables: String,
}

impl Driver {
    pub fn embedded() -> Self {
        let environment = variables(&[("DGP_THREADS", "2"), ("DGP_FORMAT", "json")]);
        let driver = Self { environment, home: tempfile::tempdir().unwrap(), tables: String::new() };
        std::fs::write(driver.path("train.csv"), table(400)).unwrap();
        std::fs::write(driver.path("score.csv"), table(40)).unwrap();
        driver
    }

    pub fn on(self, cluster: &Cluster) -> Self {
        self.with("DGP_SCHEDULER", cluster.url())
    }

    /// Moves the tables and the warehouse to `server`.
    pub fn using(mut self, server: &S3Server) -> Self {
        for name in ["train.csv", "score.csv"] {
            server.put(name, std::fs::read(self.path(name)).unwrap());
            std::fs::remove_file(self.path(name)).unwrap();
        }
        self.tables = server.url("");
        self.environment.extend(server.env());
        self.with("DGP_WAREHOUSE", &server.url("models"))
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.environment.extend(variables(&[(name, value)]));
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// The files below one of the driver's folders.
    pub fn files(&self, folder: &str) -> Vec<String> {
        files_below(&self.path(folder))
    }

    /// Starts a command whose arguments have no spaces.
    pub fn start(&self, command: &str) -> Process {
        Process::start(self.home.path(), &self.environment, &command.split_whitespace().collect::<Vec<_>>())
    }

    pub fn sql(&self, statements: &str) -> Process {
        Process::start(self.home.path(), &self.environment, &["sql", "-c", statements])
    }

    /// Trains the model `m`.
    pub fn train(&self, options: &str) -> Process {
        self.start(&format!("train {}train.csv --target y --features a,b --model m {options}", self.tables))
    }

    pub fn predict(&self, options: &str) -> Process {
        self.start(&format!("predict {}score.csv --model m {options}", self.tables))
    }

    pub fn train_and_predict(&self, options: &str) -> String {
        self.train(options).succeeds();
        self.predict("").succeeds()
    }
}

/// A cluster whose processes share nothing but a bucket, each with an access key of its own.
pub fn cluster_on_s3(executors: usize) -> (S3Server, Cluster, Driver) {
    let (server, mut cluster) = (S3Server::start(), Cluster::start(0));
    for number in 0..executors {
        cluster.add_executor(server.env_of(&format!("executor-{number}")));
    }
    let driver = Driver::embedded().using(&server).on(&cluster);
    (server, cluster, driver)
}

pub fn writes_experts(request: &Request) -> bool {
    request.method == Method::PUT && request.key.contains("/experts-")
}

pub fn reads_experts(request: &Request) -> bool {
    request.method == Method::GET && request.key.contains("/experts-")
}

/// Checks `actual` against what one undisturbed process on a local disk predicts with [`RBCM`].
#[track_caller]
pub fn assert_usual_predictions(actual: &str) {
    static USUAL: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| Driver::embedded().train_and_predict(RBCM));
    assert_same_predictions(actual, &USUAL);
}

/// Checks that the same rows come in the same order, with numbers equal to 1e-9.
#[track_caller]
pub fn assert_same_predictions(actual: &str, expected: &str) {
    let (actual, expected) = (json_lines(actual), json_lines(expected));
    for name in ["id", "predicted_y", "predicted_y_std", "predicted_y_lower", "predicted_y_upper"] {
        assert_close(&column(&actual, name), &column(&expected, name), 1e-9);
    }
}
