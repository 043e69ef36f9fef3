//! The shell, on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::process::{Child, Command};
use std::ptr::null_mut;
use std::sync::{Arc, Mutex};

use crate::cluster::wait_until;
use crate::support::Workspace;

const PROMPT: &str = "dgp> ";

struct Shell {
    child: Child,
    keyboard: File,
    /// What was shown and has not been matched yet.
    screen: Arc<Mutex<String>>,
}

impl Shell {
    fn start(home: &Workspace) -> Self {
        let (mut ours, mut theirs) = (0, 0);
        let mut size = libc::winsize { ws_row: 50, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
        // SAFETY: the pointers are valid or null, and on success both descriptors are new and ours alone.
        let (ours, terminal) = unsafe {
            assert_eq!(libc::openpty(&mut ours, &mut theirs, null_mut(), null_mut(), &raw mut size), 0);
            (File::from_raw_fd(ours), File::from_raw_fd(theirs))
        };
        let child = Command::new(env!("CARGO_BIN_EXE_dgp"))
            .arg("sql")
            .current_dir(home.path(""))
            .env_clear()
            .env("HOME", home.path(""))
            .env("TERM", "xterm")
            .stdin(terminal.try_clone().unwrap())
            .stdout(terminal.try_clone().unwrap())
            .stderr(terminal)
            .spawn()
            .unwrap();
        let screen = Arc::new(Mutex::new(String::new()));
        let (shown, mut output) = (Arc::clone(&screen), ours.try_clone().unwrap());
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = output.read(&mut buffer) {
                shown.lock().unwrap().push_str(&String::from_utf8_lossy(&buffer[..length]));
            }
        });
        let shell = Self { child, keyboard: ours, screen };
        shell.expect(PROMPT);
        shell
    }

    fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    #[track_caller]
    fn expect(&self, text: &str) {
        wait_until(&format!("the shell shows {text:?}"), || {
            let mut screen = self.screen.lock().unwrap();
            screen.find(text).map(|at| screen.replace_range(..at + text.len(), "")).is_some()
        });
    }

    /// Types, sees the answer, and waits for the next prompt.
    #[track_caller]
    fn enter(&mut self, keys: &str, answer: &str) {
        self.press(keys);
        self.expect(answer);
        self.expect(PROMPT);
    }

    fn signal(&self, signal: i32) {
        // SAFETY: `kill` takes no pointers, and the child has not been reaped.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    fn exit_code(&mut self) -> Option<i32> {
        wait_until("the shell ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            eprintln!("--- the screen\n{}", self.screen.lock().unwrap());
        }
    }
}

#[test]
fn statements_span_lines_complete_names_and_are_remembered() {
    let home = Workspace::new();
    home.write("houses.csv", "Living area\n40\n2\n");
    let mut shell = Shell::start(&home);
    shell.enter("SELECT * FROM 'hou\t';\r", "2 rows in");
    shell.enter("SELECT nothing;\r", "error:");
    shell.enter("SELECT sum(liv\t) * 100\rFROM 'houses.csv';\r", "4200");
    shell.press("\x04");
    assert_eq!(shell.exit_code(), Some(0));

    let mut shell = Shell::start(&home);
    shell.enter("\x1b[A\r", "4200");
    shell.press("\\q\r");
    assert_eq!(shell.exit_code(), Some(0));
}

#[test]
fn an_interrupt_cancels_the_query_and_a_termination_ends_the_shell() {
    let home = Workspace::new();
    let mut shell = Shell::start(&home);
    for _ in 0..2 {
        shell.press("SELECT 1; SELECT sum(value % 7) FROM range(1000000000000);\r");
        shell.expect("1 row in");
        shell.signal(libc::SIGINT);
        shell.expect("cancelled");
        shell.expect(PROMPT);
    }
    shell.enter("SELECT 6 * 7 * 100;\r", "4200");
    shell.signal(libc::SIGTERM);
    assert_eq!(shell.exit_code(), Some(143));
}
