//! The passes that measure a training table's numbers. None depends on the order of the rows.

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use dgp_math::internal::Sums;
use serde::{Deserialize, Serialize};

use super::numbers::{self, Kind, Wide};
use super::target::Target;
use super::training_table::{TARGET, with_target};
use crate::Result;
use crate::dataflow::{BatchFiles, Port, Runner, Step, findings_schema};

fn present_values(batch: &RecordBatch, column: usize, kind: Kind) -> Result<impl Iterator<Item = Wide>> {
    let values = match kind {
        Kind::Text => Vec::new(),
        _ => numbers::read(batch.column(column), batch.schema().field(column).name(), kind)?,
    };
    Ok(values.into_iter().flatten())
}

/// The totals of the sums that a step reports.
pub(super) async fn add_up(runner: &Runner, table: &BatchFiles, step: impl Step) -> Result<Vec<f64>> {
    let mut sums = Sums::default();
    for packed in runner.findings::<Vec<u8>>(table.scan(runner).await?.step(step)?).await? {
        sums.merge(&packed)?;
    }
    Ok(sums.totals()?)
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Range {
    pub(super) present: u64,
    pub(super) bounds: Option<(Wide, Wide)>,
    /// Whether a time is not at midnight.
    pub(super) has_hours: bool,
}

impl Range {
    fn include(&mut self, value: Wide) {
        let (low, high) = self.bounds.get_or_insert((value, value));
        if value < *low {
            *low = value;
        } else if value > *high {
            *high = value;
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Ranges {
    pub(super) skipped: u64,
    pub(super) columns: Vec<Range>,
}

impl Ranges {
    pub(super) fn new(columns: usize) -> Self {
        Self { skipped: 0, columns: vec![Range::default(); columns] }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.skipped += other.skipped;
        for (ours, theirs) in self.columns.iter_mut().zip(other.columns) {
            ours.present += theirs.present;
            ours.has_hours |= theirs.has_hours;
            theirs.bounds.into_iter().flat_map(<[Wide; 2]>::from).for_each(|bound| ours.include(bound));
        }
    }
}

/// Reports each column's count of values, minimum and maximum.
#[derive(Serialize, Deserialize)]
pub(crate) struct MeasureRanges {
    pub(super) kinds: Vec<Kind>,
}

impl Step for MeasureRanges {
    const NAME: &str = "MeasureRanges";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut ranges = Ranges::new(self.kinds.len());
        while let Some(all) = port.next().await? {
            let batch = with_target(&all)?;
            ranges.skipped += (all.num_rows() - batch.num_rows()) as u64;
            for (column, (range, &kind)) in ranges.columns.iter_mut().zip(&self.kinds).enumerate() {
                if kind == Kind::Text {
                    let values = numbers::read_text(batch.column(column), batch.schema().field(column))?;
                    range.present += (values.len() - values.null_count()) as u64;
                }
                for value in present_values(&batch, column, kind)? {
                    range.present += 1;
                    range.include(value);
                    range.has_hours |= kind == Kind::Time && (value.0 / 1e9).round() % 86_400.0 != 0.0;
                }
            }
        }
        port.report(&ranges).await
    }
}

/// Reports each column's sum and sum of squares, as fractions of its range.
#[derive(Serialize, Deserialize)]
pub(crate) struct MeasureMoments {
    pub(super) kinds: Vec<Kind>,
    pub(super) spans: Vec<(Wide, f64)>,
}

impl Step for MeasureMoments {
    const NAME: &str = "MeasureMoments";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut sums = Sums::zeros(2 * self.kinds.len());
        while let Some(batch) = port.next().await? {
            let batch = with_target(&batch)?;
            for (column, &(minimum, range)) in self.spans.iter().enumerate().filter(|(_, span)| span.1 > 0.0)
            {
                let values = present_values(&batch, column, self.kinds[column])?;
                sums.add_moments(
                    2 * column,
                    &values.map(|value| value.minus(minimum) / range).collect::<Vec<_>>(),
                );
            }
        }
        port.report(&sums.to_bytes()).await
    }
}

/// Reports the count, the sum and the sum of squares of the transformed targets.
#[derive(Serialize, Deserialize)]
pub(crate) struct MeasureTarget(pub(super) Target);

impl Step for MeasureTarget {
    const NAME: &str = "MeasureTarget";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut sums = Sums::zeros(3);
        while let Some(batch) = port.next().await? {
            let targets: Vec<f64> = self.0.transformed(batch.column(TARGET))?.into_iter().flatten().collect();
            sums.add_at(0, targets.len() as f64);
            sums.add_moments(1, &targets);
        }
        port.report(&sums.to_bytes()).await
    }
}
