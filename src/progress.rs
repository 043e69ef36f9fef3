//! The progress bar, which shows only on a terminal and only when the command line asks for it.

use std::borrow::Cow;
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

use crate::notes::Notes;

static BARS: LazyLock<MultiProgress> =
    LazyLock::new(|| MultiProgress::with_draw_target(ProgressDrawTarget::hidden()));

pub(crate) fn enable() {
    BARS.set_draw_target(ProgressDrawTarget::stderr());
}

/// Runs `write` with the bar out of the way.
pub(crate) fn suspend(write: impl FnOnce()) {
    BARS.suspend(write);
}

/// A bar over a job's phases. It clears itself when dropped.
pub(crate) struct Progress(ProgressBar);

impl Progress {
    pub(crate) fn new() -> Self {
        let template = "{spinner} {elapsed:>4} [{bar:24}] {prefix} {wide_msg}";
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = BARS.add(
            ProgressBar::new(100)
                .with_style(style.progress_chars("=> "))
                .with_finish(ProgressFinish::AndClear),
        );
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(150));
        }
        Self(bar)
    }

    /// Begins a phase, with roughly `percent` of the job behind it.
    pub(crate) fn phase(&self, percent: u64, name: impl Into<Cow<'static, str>>) {
        let name = name.into();
        log::debug!("{name}");
        Notes::current().begin_phase(percent, &name);
        self.0.set_position(percent);
        self.0.set_prefix(name);
        self.0.set_message("");
    }

    /// A step of a phase whose length is not known: the bar moves, ever more slowly.
    pub(crate) fn step(&self, detail: String) {
        self.0.inc((100 - self.0.position()) / 40);
        self.0.set_message(detail);
    }
}
