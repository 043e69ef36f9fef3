//! Lets a killed run go on where it was.
//!
//! Training is deterministic, so a checkpoint is just the likelihoods evaluated so far. The next run
//! takes the same steps, and is given those answers instead of computing them.

use std::time::{Duration, Instant};

use datafusion::execution::runtime_env::RuntimeEnv;
use dgp_math::internal::LikelihoodTotals;
use object_store::ObjectStoreExt;
use serde::{Deserialize, Serialize};

use crate::storage::Location;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Answer {
    /// The stage, the kernel and the logs of the hyperparameters.
    pub(crate) question: (String, String, Vec<f64>),
    pub(crate) rows: f64,
    pub(crate) jittered: f64,
    /// The log likelihood and its gradient, unless an expert failed or a sum overflowed.
    pub(crate) outcome: Option<(f64, Vec<f64>)>,
    /// The lower triangle of the average information, if the objective gives it.
    #[serde(default)]
    pub(crate) information: Vec<f64>,
    pub(crate) seconds: f64,
}

impl Answer {
    pub(crate) fn new(question: (String, String, Vec<f64>), totals: LikelihoodTotals, seconds: f64) -> Self {
        let usable = totals.failed == 0.0
            && totals
                .gradient
                .iter()
                .chain(&totals.information)
                .chain([&totals.value])
                .all(|value| value.is_finite());
        Self {
            question,
            rows: totals.rows,
            jittered: totals.jittered,
            outcome: usable.then_some((totals.value, totals.gradient)),
            information: if usable { totals.information } else { Vec::new() },
            seconds,
        }
    }

    /// The negative log likelihood a row, if the answer is usable.
    pub(crate) fn cost(&self) -> Option<f64> {
        Some(-self.outcome.as_ref()?.0 / self.rows)
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Content {
    /// A hash of the rows, the options and the program's version.
    input: String,
    answers: Vec<Answer>,
}

pub(crate) struct Checkpoint {
    file: Location,
    content: Content,
    saved: Instant,
}

impl Checkpoint {
    /// Reads `file`, unless it is missing, damaged or from other input.
    pub(crate) async fn open(runtime: &RuntimeEnv, file: Location, input: String) -> Self {
        let found =
            file.read(runtime).await.ok().and_then(|json| serde_json::from_slice::<Content>(&json).ok());
        match &found {
            Some(found) if found.input == input => {
                log::info!("resuming from a checkpoint of {} evaluations", found.answers.len())
            }
            Some(_) => {
                log::info!("the input has changed since the last checkpoint, so training starts afresh")
            }
            None => {}
        }
        let content =
            found.filter(|found| found.input == input).unwrap_or(Content { input, answers: Vec::new() });
        Self { file, content, saved: Instant::now() }
    }

    pub(crate) fn recall(&self, question: &(String, String, Vec<f64>)) -> Option<Answer> {
        self.content.answers.iter().find(|answer| answer.question == *question).cloned()
    }

    /// A checkpoint that cannot be written is no reason to stop training.
    pub(crate) async fn record(&mut self, runtime: &RuntimeEnv, answer: Answer) {
        self.content.answers.push(answer);
        if self.saved.elapsed() >= INTERVAL {
            let json = serde_json::to_vec(&self.content).unwrap_or_default();
            if let Err(error) = self.file.write(runtime, json.into()).await {
                log::debug!("could not write a checkpoint: {error}");
            }
            self.saved = Instant::now();
        }
    }

    pub(crate) async fn remove(runtime: &RuntimeEnv, file: &Location) {
        if let Ok(store) = file.store(runtime) {
            store.delete(file.path()).await.ok();
        }
    }
}
