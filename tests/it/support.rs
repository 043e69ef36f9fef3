//! A temporary folder in which tests run the `dgp` program, and tables to run it on.

use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use crate::cluster::{Cluster, Environment, Process};

pub struct Workspace {
    folder: TempDir,
    pub environment: Environment,
}

impl Workspace {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), environment: Vec::new() }
    }

    /// From now on, every command runs on `cluster`.
    pub fn use_cluster(&mut self, cluster: &Cluster) {
        self.environment.push(("DGP_SCHEDULER".into(), cluster.url().into()));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn start(&self, arguments: &[&str]) -> Process {
        Process::start(self.folder.path(), &self.environment, arguments)
    }

    /// Starts a command whose arguments have no spaces in them.
    pub fn dgp(&self, command: &str) -> Process {
        self.start(&command.split_whitespace().collect::<Vec<_>>())
    }

    /// The rows that a command prints.
    #[track_caller]
    pub fn rows(&self, command: &str) -> Vec<Value> {
        json_lines(&self.dgp(&format!("{command} --format json")).succeeds())
    }

    /// The rows that some statements print.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> Vec<Value> {
        json_lines(&self.start(&["sql", "--format", "json", "-c", sql]).succeeds())
    }

    /// The warnings of a command that succeeds.
    #[track_caller]
    pub fn warnings(&self, command: &str) -> String {
        let ended = self.dgp(command).wait();
        assert_eq!(ended.code, Some(0), "{}", ended.stderr);
        ended.stderr.lines().filter(|line| line.starts_with("warning")).collect::<Vec<_>>().join("\n")
    }

    /// The row of `model_info` for `m`.
    pub fn info(&self) -> Value {
        self.rows("models show m").remove(0)
    }

    /// Saves a query's rows.
    #[track_caller]
    pub fn save(&self, path: &str, query: &str) {
        self.sql(&format!("COPY ({query}) TO '{path}'"));
    }
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
pub fn number(row: &Value, name: &str) -> f64 {
    row[name].as_f64().unwrap_or_else(|| panic!("no number `{name}` in {row}"))
}

#[track_caller]
pub fn column(rows: &[Value], name: &str) -> Vec<f64> {
    rows.iter().map(|row| number(row, name)).collect()
}

#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert!(
        !found.is_empty() && found.len() == expected.len(),
        "{} values against {}",
        found.len(),
        expected.len()
    );
    for (row, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!(
            (found - expected).abs() <= tolerance * (1.0 + expected.abs()),
            "row {row}: {found} is not {expected}"
        );
    }
}

#[track_caller]
pub fn assert_within(row: &Value, name: &str, range: std::ops::Range<f64>) {
    assert!(range.contains(&number(row, name)), "{name} is not in {range:?}: {row}");
}

/// Compares the means and the standard deviations of two sets of predictions of `y`.
#[track_caller]
pub fn assert_same_predictions(found: &[Value], expected: &[Value], tolerance: f64) {
    for name in ["predicted_y", "predicted_y_std"] {
        assert_close(&column(found, name), &column(expected, name), tolerance);
    }
}

/// SQL for a number that is uniform on 0 to 1, and fixed by `seed` and the column `value`.
pub fn uniform(seed: u64) -> String {
    format!("(gp_hash(gp_point(value), 0, {seed}) / 9.223372036854775807e18)")
}

/// SQL for `rows` rows of `a`, `b` and `y`: a smooth function, plus noise whose standard deviation is 0.1.
pub fn waves(rows: usize, seed: u64) -> String {
    let [a, b, radius, angle] = [0, 1, 2, 3].map(|stream| uniform(4 * seed + stream));
    format!(
        "SELECT a, b, sin(3 * a) + a * cos(2 * b) + 0.1 * noise AS y FROM (
           SELECT 4 * {a} - 2 AS a, 4 * {b} - 2 AS b, sqrt(-2 * ln({radius})) * cos(2 * pi() * {angle}) AS noise
           FROM generate_series(1, {rows}))"
    )
}

/// A file of the checkout.
pub fn project_file(name: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name).to_str().unwrap().to_string()
}

/// A file of the public data sets, which are kept outside the checkout.
pub fn public_data(name: &str) -> String {
    format!("{}/{name}", std::env::var("DGP_DATA").unwrap_or_else(|_| project_file("../shared/data")))
}

/// Hyperparameters that suit [`waves`], as the content of a file.
pub fn hyperparameters(kernel: &str) -> String {
    format!(
        r#"{{"kernel": "{kernel}", "length_scales": {{"a": 0.7, "b": 1.1}}, "signal_std": 1.2, "noise_std": 0.1}}"#
    )
}

impl Workspace {
    /// With `train.parquet` and `test.parquet` from [`waves`], and `theta.json`.
    pub fn with_waves(train_rows: usize, test_rows: usize) -> Self {
        let workspace = Self::new();
        workspace.sql(&format!(
            "COPY ({}) TO 'train.parquet'; COPY ({}) TO 'test.parquet'",
            waves(train_rows, 1),
            waves(test_rows, 2)
        ));
        workspace.write("theta.json", hyperparameters("se"));
        workspace
    }

    /// Trains `m` to predict `y` from `data`.
    #[track_caller]
    pub fn train(&self, data: &str, options: &str) {
        self.dgp(&format!("train {data} --target y --model m {options}")).succeeds();
    }

    /// The predictions of `m`.
    #[track_caller]
    pub fn predict(&self, data: &str) -> Vec<Value> {
        self.rows(&format!("predict {data} --model m"))
    }
}

/// Training options that use `theta.json` as it is.
pub const FIXED: &str = "--hyperparameters theta.json --max-iterations 0";

/// The interpreter that has tests/requirements.txt installed.
pub fn python() -> String {
    std::env::var("DGP_PYTHON").unwrap_or_else(|_| "python3".into())
}
