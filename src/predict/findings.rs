//! What the user must hear about a scored table: once, however many tasks read it, and if it can be, before any prediction.

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Int64Type, SchemaRef};
use serde::{Deserialize, Serialize};

use super::outputs::Output;
use super::reading::Reading;
use super::tally::miscounted;
use crate::dataflow::{Port, Step};
use crate::features::Differences;
use crate::files::{counted, quoted};
use crate::model::Belief;
use crate::{Error, Result};

/// The id of a row that holds a spool's findings in place of a point. They all go to one task.
pub(super) const FINDINGS_ID: i64 = -1;

#[derive(Serialize, Deserialize)]
pub(super) struct Findings {
    /// Of each feature.
    differences: Vec<Differences>,
    without_target: usize,
    /// Rows of a class that training did not see.
    unknown_classes: u64,
}

impl Findings {
    pub(super) fn new(reading: &Reading) -> Self {
        Self {
            differences: reading.features.iter().map(|_| Differences::default()).collect(),
            without_target: 0,
            unknown_classes: 0,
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
        // Its mistakes are told before any prediction.
        encoder.observation.exposures(reading.exposure.map(|column| rows.column(column)), 0)?;
        if let Some(column) = reading.target {
            let (observation, name) = (&encoder.observation, &encoder.target.name);
            for value in observation.targets(rows.column(column), name)? {
                self.without_target += usize::from(value.is_none());
                self.unknown_classes += u64::from(observation.classes().is_some() && value == Some(-1.0));
            }
        }
        Ok(())
    }

    fn merge(&mut self, other: Self) {
        self.differences.iter_mut().zip(other.differences).for_each(|(ours, theirs)| ours.merge(theirs));
        self.without_target += other.without_target;
        self.unknown_classes += other.unknown_classes;
    }

    pub(super) fn report(&self, reading: &Reading) -> Result<()> {
        let (encoder, model) = (&reading.specification.encoder, &reading.model);
        let features = self.differences.iter().zip(&encoder.features);
        let mut findings: Vec<_> = features.filter_map(|(found, feature)| found.finding(feature)).collect();
        findings.extend((self.unknown_classes > 0).then(|| {
            let (target, rows) = (quoted(&encoder.target.name), counted(self.unknown_classes, "row"));
            format!(
                "the target {target} has {rows} with a class that training did not see, which count as wrong"
            )
        }));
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
        let features =
            self.differences.iter().zip(&encoder.features).filter(|_| reading.specification.series.is_none());
        if let Some(lateness) =
            features.filter_map(|(found, feature)| found.lateness(feature, reading.trained_rows)).next()
        {
            log::warn!(
                "{lateness}; the intervals of {model} were not measured there. To forecast, train with `time` (--time)"
            );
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

/// Counts the rows about which an adapted model knows less than about those on which its intervals were measured.
#[derive(Default)]
pub(super) struct DistantRows {
    rows: usize,
    distant: usize,
}

impl DistantRows {
    /// One in two hundred is usual, and so is one in a few for a model of few rows.
    const SHARE: f64 = 0.25;
    /// Or half of a small query's rows.
    const FEWEST: usize = 10;

    pub(super) fn add(&mut self, reading: &Reading, beliefs: &[Belief]) {
        if let Some(calibration) =
            reading.specification.calibration.as_ref().filter(|measured| measured.widening.is_some())
        {
            self.add_flags(beliefs.iter().map(|belief| calibration.is_uncertain(belief)));
        }
    }

    pub(super) fn add_flags(&mut self, are_distant: impl ExactSizeIterator<Item = bool>) {
        self.rows += are_distant.len();
        self.distant += are_distant.filter(|is_distant| *is_distant).count();
    }

    /// The words are the same in every task, so that the driver says them once.
    pub(super) fn report(&self, reading: &Reading) {
        let Reading { wanted, model, .. } = reading;
        let is_asked = wanted.latent || wanted.outputs.contains(&Output::Uncertain);
        if !is_asked
            && self.distant >= Self::FEWEST.min(self.rows.div_ceil(2))
            && self.distant as f64 > Self::SHARE * self.rows as f64
        {
            log::warn!(
                "over a quarter of these rows lie farther from the training rows than the held-out ones did, so the stored \
                 metrics of {model} do not hold for them; `drift` counts them. If they are new sites, people or the like, train \
                 with `group` (--group)"
            );
        }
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
