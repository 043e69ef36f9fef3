//! The model's versions, each with the metrics that can be had for it.

use chrono::{DateTime, Utc};
use serde::Deserialize;

use super::accuracy::{Accuracy, Scores};
use super::subject::{Subject, row_of, rows_of};
use crate::{ErrorKind, Result, Session};

const MOST_LISTED: usize = 12;
/// Each costs a pass over the data.
const MOST_SCORED: usize = 3;

/// A row of `model_versions`.
#[derive(Deserialize)]
pub(super) struct Version {
    pub(super) version: u64,
    pub(super) is_current: bool,
    pub(super) created: DateTime<Utc>,
    pub(super) target: String,
    pub(super) method: String,
    pub(super) rows: u64,
    #[serde(flatten)]
    pub(super) scores: Scores,
}

pub(super) struct Versions {
    /// The newest few and the report's own, newest first.
    pub(super) listed: Vec<Version>,
    pub(super) count: usize,
    /// Whether the scores are all on the report's data, rather than all as stored in training.
    pub(super) are_on_data: bool,
}

impl Versions {
    /// `measured` is the data, and the report's own version's accuracy on it.
    pub(super) async fn read(
        session: &Session,
        subject: &Subject,
        measured: Option<(&str, &Accuracy)>,
    ) -> Result<Self> {
        let (model, sql) = (&subject.model, "SELECT * FROM model_versions($model) ORDER BY version DESC");
        let all: Vec<Version> = rows_of(session, sql, &[("model", &model.reference())]).await?;
        let count = all.len();
        let is_listed = |(rank, row): &(usize, Version)| *rank < MOST_LISTED || row.version == model.version;
        let mut listed: Vec<_> = all.into_iter().enumerate().filter(is_listed).map(|(_, row)| row).collect();

        let lacks_stored = listed.iter().any(|row| row.scores.rmse.is_none());
        let Some((data, accuracy)) = measured.filter(|_| lacks_stored) else {
            return Ok(Self { listed, count, are_on_data: false });
        };
        let mut scored = 0;
        for row in &mut listed {
            row.scores = if row.version == model.version {
                accuracy.model
            } else if scored < MOST_SCORED && row.target == subject.target().name {
                scored += 1;
                evaluate(session, &format!("{}@{}", model.name, row.version), data).await?
            } else {
                Scores::default()
            };
        }
        Ok(Self { listed, count, are_on_data: true })
    }
}

/// Another version may need a column that the data lacks, or have been pruned by now.
async fn evaluate(session: &Session, version: &str, data: &str) -> Result<Scores> {
    match row_of(session, "SELECT * FROM evaluate($model, $data)", &[("model", version), ("data", data)])
        .await
    {
        Err(error) if matches!(error.kind(), ErrorKind::Input | ErrorKind::NotFound) => {
            log::warn!("{version} is not compared: {error}");
            Ok(Scores::default())
        }
        outcome => outcome,
    }
}
