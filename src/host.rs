//! A session for a program in another language, which starts jobs, polls them and may stop them.
//!
//! The Python package is built on this. It is not a stable interface.

use std::panic::AssertUnwindSafe;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::{FutureExt, TryStreamExt};
use tokio::runtime::{Builder, Runtime};
use tokio_util::sync::CancellationToken;

pub use crate::cli::run_program;
use crate::cli::{STACK_BYTES, parse_size, start_unseen};
use crate::notes::Notes;
use crate::sql::Script;
use crate::{Error, ErrorKind, Result, Session, SessionOptions};

const STOP_TIME: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Table {
    pub columns: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

/// What a `$name` stands for. It is never read as SQL.
pub enum Value {
    Null,
    Boolean(bool),
    Integer(i64),
    Float(f64),
    Text(String),
    List(Vec<Value>),
}

pub enum Work {
    Sql { text: String, values: Vec<(String, Value)>, tables: Vec<(String, Table)> },
    Report { model: String, data: Option<String>, output: String },
    CopyModel { from: String, to: String, replace: bool },
}

/// Runs one job at a time.
pub struct Host(Arc<tokio::sync::Mutex<Session>>);

/// Dropping it stops its work.
pub struct Job {
    outcome: Mutex<Receiver<Result<Table>>>,
    notes: Notes,
    stop: CancellationToken,
}

fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: LazyLock<Result<Runtime>> = LazyLock::new(|| {
        start_unseen();
        rlimit::increase_nofile_limit(1 << 20).ok();
        Ok(Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()?)
    });
    RUNTIME.as_ref().map_err(Error::clone)
}

fn bug() -> Error {
    Error::failed("dgp stopped on a bug of its own; please report it")
}

impl Host {
    /// `memory_limit` is a size such as `4GB`.
    pub fn open(mut options: SessionOptions, memory_limit: Option<&str>) -> Result<Self> {
        if let Some(size) = memory_limit {
            let bytes = parse_size(size).map_err(|reason| Error::input(format!("memory_limit: {reason}")))?;
            options = options.with_memory_limit(bytes);
        }
        Ok(Self(Arc::new(runtime()?.block_on(Session::open(options))?.into())))
    }

    pub fn start(&self, work: Work) -> Result<Job> {
        let session = Arc::clone(&self.0);
        Job::start(async move { work.run(&*session.lock().await).await })
    }

    /// Waits briefly for a stopped job to drop its work, and for scratch files to be removed.
    pub fn close(&self) {
        let Ok(runtime) = runtime() else { return };
        runtime.block_on(async {
            if let Ok(session) = tokio::time::timeout(STOP_TIME, self.0.lock()).await {
                session.engine.shutdown().await;
            }
        });
    }
}

impl Value {
    fn tokens(&self) -> Vec<Token> {
        vec![match self {
            Self::Null => Token::make_keyword("NULL"),
            Self::Boolean(value) => Token::make_word(&value.to_string(), None),
            Self::Integer(value) => Token::Number(value.to_string(), false),
            Self::Float(value) => Token::Number(format!("{value:?}"), false),
            Self::Text(value) => Token::SingleQuotedString(value.clone()),
            Self::List(items) => {
                let items = items.iter().map(Self::tokens).collect::<Vec<_>>().join(&Token::Comma);
                return [vec![Token::LBracket], items, vec![Token::RBracket]].concat();
            }
        }]
    }
}

impl Work {
    async fn run(self, session: &Session) -> Result<Table> {
        match self {
            Self::Sql { text, values, tables } => {
                let value =
                    |name: &str| values.iter().find(|value| value.0 == name).map(|value| value.1.tokens());
                let (script, mut loans) = (Script::new(&text)?.bind(value), Vec::new());
                for (name, table) in tables {
                    loans.push(session.lend_to_engine(&name, table.columns, table.batches).await?);
                }
                let rows = session.run_script(script).await?;
                let (columns, batches): (_, Vec<RecordBatch>) = (rows.schema(), rows.try_collect().await?);
                return Ok(Table { columns, batches });
            }
            Self::Report { model, data, output } => {
                crate::report::write(session, &model, data.as_deref(), &output).await?
            }
            Self::CopyModel { from, to, replace } => {
                session.copy_model(&from, &to, replace).await.map(drop)?
            }
        }
        Ok(Table { columns: Arc::new(Schema::empty()), batches: Vec::new() })
    }
}

impl Job {
    /// Planning and training compute between awaits, so a job has a thread of its own.
    fn start(work: impl Future<Output = Result<Table>> + Send + 'static) -> Result<Self> {
        let ((sender, outcome), runtime) = (channel(), runtime()?);
        let job = Self { outcome: outcome.into(), notes: Notes::default(), stop: CancellationToken::new() };
        let (stop, work) = (job.stop.clone(), job.notes.clone().gather(Box::pin(work)));
        let run = move || {
            let outcome = runtime.block_on(stop.run_until_cancelled(AssertUnwindSafe(work).catch_unwind()));
            let stopped = || Ok(Err(Error::new(ErrorKind::Cancelled, "interrupted")));
            sender.send(outcome.unwrap_or_else(stopped).unwrap_or_else(|_| Err(bug()))).ok();
        };
        std::thread::Builder::new().name("dgp-job".into()).stack_size(STACK_BYTES).spawn(run)?;
        Ok(job)
    }

    /// The outcome, if it comes in this time.
    pub fn wait(&self, time: Duration) -> Option<Result<Table>> {
        match self.outcome.lock().unwrap_or_else(PoisonError::into_inner).recv_timeout(time) {
            Ok(outcome) => Some(outcome),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Err(bug())),
        }
    }

    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// Roughly what percentage is done, and the present phase.
    pub fn progress(&self) -> Option<(u64, String)> {
        self.notes.phase()
    }

    /// What has been logged since the last call, and whether each is a warning.
    pub fn take_notes(&self) -> Vec<(bool, String)> {
        self.notes.take().into_iter().map(|(level, message)| (level <= log::Level::Warn, message)).collect()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.stop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_the_jobs_error_and_the_session_goes_on() {
        let host = Host::open(SessionOptions::default().with_threads(1), None).unwrap();
        let (session, patience) = (Arc::clone(&host.0), Duration::from_secs(200));
        let job = Job::start(async move {
            let _held = session.lock().await;
            panic!("on purpose")
        });
        assert!(job.unwrap().wait(patience).unwrap().is_err_and(|error| error.to_string().contains("a bug")));
        let next = Work::Sql { text: "SELECT 1".into(), values: Vec::new(), tables: Vec::new() };
        assert_eq!(host.start(next).unwrap().wait(patience).unwrap().unwrap().batches[0].num_rows(), 1);
    }
}
