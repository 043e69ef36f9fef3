//! What the user must hear about a scored table: once, however many tasks read it, and before any prediction.

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use serde::{Deserialize, Serialize};

use super::reading::Reading;
use super::tally::miscounted;
use crate::dataflow::{Port, Step};
use crate::features::{Differences, finite_values};
use crate::{Error, Result};

/// The id of a row that holds a spool's findings in place of a point. They all go to one task.
pub(super) const FINDINGS_ID: i64 = -1;

#[derive(Serialize, Deserialize)]
pub(super) struct Findings {
    /// Of each feature.
    differences: Vec<Differences>,
    without_target: usize,
}

impl Findings {
    pub(super) fn new(reading: &Reading) -> Self {
        Self {
            differences: reading.features.iter().map(|_| Differences::default()).collect(),
            without_target: 0,
        }
    }

    pub(super) fn add(&mut self, reading: &Reading, rows: &RecordBatch) -> Result<()> {
        let encoder = &reading.specification.encoder;
        for (index, found) in self.differences.iter_mut().enumerate() {
            found.add(
                &encoder.features[index],
                &reading.conventions[index],
                rows.column(reading.features[index]),
            )?;
        }
        if let Some(column) = reading.target {
            let values = finite_values(rows.column(column), &encoder.target.name)?;
            self.without_target += values.iter().filter(|value| value.is_none()).count();
        }
        Ok(())
    }

    fn merge(&mut self, other: Self) {
        self.differences.iter_mut().zip(other.differences).for_each(|(ours, theirs)| ours.merge(theirs));
        self.without_target += other.without_target;
    }

    pub(super) fn report(&self, reading: &Reading) -> Result<()> {
        let (encoder, model) = (&reading.specification.encoder, &reading.model);
        let features = self.differences.iter().zip(&encoder.features);
        let findings: Vec<_> = features.filter_map(|(found, feature)| found.finding(feature)).collect();
        if reading.wanted.strict && !findings.is_empty() {
            return Err(Error::input(format!(
                "the table differs from the one that {model} was trained on: {}; correct it, train again, or \
                 turn `strict` off",
                findings.join("; ")
            )));
        }
        for finding in findings {
            log::warn!("{finding}; {model} may predict those rows badly");
        }
        if self.without_target > 0 {
            log::warn!(
                "{} rows have no finite `{}` to compare with",
                self.without_target,
                encoder.target.name
            );
        }
        Ok(())
    }
}

/// Takes the findings of several spools out from among the points, and reports them together.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct GatherFindings {
    pub(super) reading: Reading,
    pub(super) spools: usize,
}

impl Step for GatherFindings {
    const NAME: &str = "GatherFindings";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        input.clone()
    }

    fn describe(&self) -> String {
        format!("of {} spools", self.spools)
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let (mut all, mut spools) = (Findings::new(&self.reading), 0);
        while let Some(rows) = port.next().await? {
            let is_point =
                BooleanArray::from_unary(rows["row_id"].as_primitive::<Int64Type>(), |id| id != FINDINGS_ID);
            for row in (!is_point.values()).set_indices() {
                all.merge(serde_json::from_slice(rows["point"].as_binary::<i32>().value(row))?);
                spools += 1;
            }
            port.emit(filter_record_batch(&rows, &is_point)?.columns().to_vec()).await?;
        }
        match spools {
            0 => Ok(()),
            _ if spools == self.spools => all.report(&self.reading),
            _ => Err(miscounted()),
        }
    }
}
