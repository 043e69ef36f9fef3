//! A scheduler and its executors, as processes on loopback.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::link::Link;
use super::{Environment, Process};

/// Every process has a folder of its own and one thread, and is killed when the cluster is dropped.
pub struct Cluster {
    pub executors: Vec<Process>,
    pub scheduler: Process,
    /// For each executor that has them: its link to the scheduler, and the others' link to it.
    pub links: Vec<[Link; 2]>,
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
        let mut cluster =
            Self { executors: Vec::new(), scheduler, links: Vec::new(), url, environment, homes };
        for _ in 0..executors {
            cluster.add_executor(Vec::new());
        }
        cluster
    }

    /// A cluster whose executors have links that can be cut.
    pub fn behind_links(executors: usize) -> Self {
        let mut cluster = Self::start(0);
        (0..executors).for_each(|_| cluster.add_linked_executor(Vec::new()));
        cluster
    }

    /// The value for `--scheduler`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Starts one more executor, with `environment` on top of the cluster's, and waits until it has registered.
    pub fn add_executor(&mut self, environment: Environment) {
        self.add_executor_with("", environment, &["--threads", "1"]);
    }

    /// The same, after the shell commands `setup` and with other flags.
    pub fn add_executor_with(&mut self, setup: &str, environment: Environment, flags: &[&str]) {
        let executor =
            self.start_executor(setup, environment, &[&["--scheduler", &self.url], flags].concat());
        executor.wait_for_log("registered");
        self.executors.push(executor);
    }

    /// Others reach this one at another loopback address, since they must use its own port.
    pub fn add_linked_executor(&mut self, environment: Environment) {
        let outward = Link::start("127.0.0.1:0", self.url.trim_start_matches("df://"));
        let flags =
            ["--scheduler", &outward.address.to_string(), "--external-host", "127.0.0.2", "--threads", "1"];
        let executor = self.start_executor("", environment, &flags);
        let address = executor.wait_for_log("listening on ");
        self.links.push([outward, Link::start(&address.replace("127.0.0.1", "127.0.0.2"), &address)]);
        executor.wait_for_log("registered");
        self.executors.push(executor);
    }

    fn start_executor(&self, setup: &str, environment: Environment, flags: &[&str]) -> Process {
        Process::start_after(
            setup,
            &self.executor_home(self.executors.len()),
            &[self.environment.clone(), environment].concat(),
            &[&["executor", "--port", "0"], flags].concat(),
        )
    }

    /// The job and the stage of each folder of shuffle files that an executor has now.
    pub fn stages(&self) -> Vec<(String, String)> {
        let folders = glob::glob(self.homes.path().join("executor-*/tmp/*/*/*").to_str().unwrap()).unwrap();
        let name = |path: &Path| path.file_name().unwrap().to_str().unwrap().to_owned();
        folders.flatten().map(|stage| (name(stage.parent().unwrap()), name(&stage))).collect()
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
