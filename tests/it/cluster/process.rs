//! A `dgp` process that a test can watch, signal and wait for.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// Far more than training on the largest public data set needs, even on a busy machine.
const DEADLINE: Duration = Duration::from_secs(1200);

pub type Environment = Vec<(String, String)>;

/// Waits until `condition` holds, and fails the test if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Killed when dropped. If the test is failing, it then prints what the process logged.
pub struct Process {
    name: String,
    child: Child,
    stdout: Arc<Mutex<String>>,
    stderr: Arc<Mutex<String>>,
    readers: Vec<JoinHandle<()>>,
}

/// How a process ended.
#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    /// Runs `dgp` in `home`, with no environment but `environment`, so that it finds no real credentials.
    pub fn start(home: &Path, environment: &[(String, String)], arguments: &[&str]) -> Self {
        Self::spawn(Command::new(env!("CARGO_BIN_EXE_dgp")), home, environment, arguments)
    }

    /// The same, as if on a full disk: no file that it writes can grow beyond 512 bytes.
    pub fn start_on_full_disk(home: &Path, environment: &[(String, String)], arguments: &[&str]) -> Self {
        Self::start_after("trap '' XFSZ; ulimit -f 1", home, environment, arguments)
    }

    /// The same, after shell commands that set its limits.
    pub fn start_after(
        setup: &str,
        home: &Path,
        environment: &[(String, String)],
        arguments: &[&str],
    ) -> Self {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &format!("{setup}\nexec \"$0\" \"$@\""), env!("CARGO_BIN_EXE_dgp")]);
        Self::spawn(shell, home, environment, arguments)
    }

    fn spawn(
        mut command: Command,
        home: &Path,
        environment: &[(String, String)],
        arguments: &[&str],
    ) -> Self {
        let temporary = home.join("tmp");
        std::fs::create_dir_all(&temporary).unwrap();
        let mut child = command
            .args(arguments)
            .current_dir(home)
            .env_clear()
            .envs([("HOME", home), ("TMPDIR", &temporary)])
            .envs(environment.iter().cloned())
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (stdout, stdout_reader) = collect(child.stdout.take().unwrap());
        let (stderr, stderr_reader) = collect(child.stderr.take().unwrap());
        Self { name: arguments.join(" "), child, stdout, stderr, readers: vec![stdout_reader, stderr_reader] }
    }

    pub fn log(&self) -> String {
        self.stderr.lock().unwrap().clone()
    }

    /// Waits until the process has logged `text`, and returns the rest of that line.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        let has_ended = || self.readers.iter().all(JoinHandle::is_finished);
        wait_until(&format!("`{}` logs `{text}`", self.name), || has_ended() || self.log().contains(text));
        let log = self.log();
        let (_, rest) =
            log.split_once(text).unwrap_or_else(|| panic!("`{}` ended without `{text}`", self.name));
        rest.lines().next().unwrap_or_default().to_owned()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&mut self, signal: i32) {
        assert!(self.is_running(), "`{}` has already ended", self.name);
        // SAFETY: `kill` takes no pointers, and the id is still our child's, since it has not been reaped.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    /// Ends the process with SIGKILL, so that it cleans nothing up.
    pub fn kill(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }

    #[track_caller]
    pub fn wait(&mut self) -> Ended {
        wait_until(&format!("`{}` ends", self.name), || !self.is_running());
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        let stdout = self.stdout.lock().unwrap().clone();
        Ended { code: self.child.wait().unwrap().code(), stdout, stderr: self.log() }
    }

    /// Waits for success, and returns the standard output.
    #[track_caller]
    pub fn succeeds(mut self) -> String {
        let ended = self.wait();
        assert_eq!(ended.code, Some(0));
        assert!(!ended.stderr.contains("not on the cluster"), "the driver did the work itself");
        ended.stdout
    }

    /// Waits for the exit code `code` and a last message with `text`, and returns all that was logged.
    #[track_caller]
    pub fn fails(mut self, code: i32, text: &str) -> String {
        let ended = self.wait();
        assert!(ended.stderr.lines().last().is_some_and(|line| line.contains(text)), "expected `{text}`");
        assert_eq!(ended.code, Some(code));
        ended.stderr
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- dgp {}\n{}", self.name, self.log());
        }
    }
}

fn collect(pipe: impl Read + Send + 'static) -> (Arc<Mutex<String>>, JoinHandle<()>) {
    let text = Arc::new(Mutex::new(String::new()));
    let shared = Arc::clone(&text);
    let reader = std::thread::spawn(move || {
        for line in BufReader::new(pipe).lines().map_while(Result::ok) {
            shared.lock().unwrap().extend([line.as_str(), "\n"]);
        }
    });
    (text, reader)
}
