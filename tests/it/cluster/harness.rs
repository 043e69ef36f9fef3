//! A scheduler and its executors, as processes on loopback.

use std::path::PathBuf;

use tempfile::TempDir;

use super::{Environment, Process};

/// Every process has a folder of its own and one thread, and is killed when the cluster is dropped.
pub struct Cluster {
    pub executors: Vec<Process>,
    pub scheduler: Process,
    url: String,
    environment: Environment,
    homes: TempDir,
}

impl Cluster {
    /// Returns once `executors` executors have registered.
    pub fn start(executors: usize) -> Self {
        Self::with_environment(executors, Vec::new())
    }

    /// The same, with these variables in every process.
    pub fn with_environment(executors: usize, environment: Environment) -> Self {
        let homes = tempfile::tempdir().unwrap();
        let scheduler =
            Process::start(&homes.path().join("scheduler"), &environment, &["scheduler", "--port", "0"]);
        let url = scheduler.wait_for_log("listening on ");
        let mut cluster = Self { executors: Vec::new(), scheduler, url, environment, homes };
        for _ in 0..executors {
            cluster.add_executor(Vec::new());
        }
        cluster
    }

    /// The value for `--scheduler`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Starts one more executor, with `environment` on top of the cluster's, and waits until it has registered.
    pub fn add_executor(&mut self, environment: Environment) {
        let executor = Process::start(
            &self.executor_home(self.executors.len()),
            &[self.environment.clone(), environment].concat(),
            &["executor", "--scheduler", &self.url, "--port", "0", "--threads", "1"],
        );
        executor.wait_for_log("registered");
        self.executors.push(executor);
    }

    /// The working folder of an executor. Its shuffle files are below `tmp` in it.
    pub fn executor_home(&self, executor: usize) -> PathBuf {
        self.homes.path().join(format!("executor-{executor}"))
    }

    /// Kills the scheduler, and starts another on the same port.
    pub fn restart_scheduler(&mut self) {
        self.scheduler.kill();
        let (_, port) = self.url.rsplit_once(':').unwrap();
        let home = self.homes.path().join("scheduler");
        self.scheduler = Process::start(&home, &self.environment, &["scheduler", "--port", port]);
        self.scheduler.wait_for_log("listening on ");
    }
}
