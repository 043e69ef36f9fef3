//! Learns the encoding from a table whose first column is the target.
//!
//! Ranges come first; moments are then exact sums of values scaled to that range. Neither depends on
//! the order of the rows.

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use dgp_math::internal::Sums;
use serde::{Deserialize, Serialize};

use super::categories::learn_categories;
use super::numbers::{self, Kind, Wide};
use super::scale::Scale;
use super::training_table::{TARGET, with_target};
use super::{Convention, Encoder, Encoding, Feature, Target, Transform};
use crate::dataflow::{BatchFiles, Port, Runner, Step, findings_schema};
use crate::files::{Annotation, missing_words};
use crate::{Error, Result};

/// The most inputs that the features may expand to.
const MOST_DIMENSIONS: usize = 4096;

/// What the training table holds.
#[derive(Serialize)]
pub(crate) struct Profile {
    pub(crate) rows: u64,
    /// Rows without a finite target.
    pub(crate) skipped_rows: u64,
    pub(crate) encoder: Encoder,
    /// Columns that are no features, each with the reason.
    pub(crate) left_out: Vec<(String, String)>,
}

pub(crate) async fn profile(runner: &Runner, table: &BatchFiles) -> Result<Profile> {
    let names: Vec<&String> = table.schema().fields().iter().map(|field| field.name()).collect();
    let kinds: Vec<_> =
        table.schema().fields().iter().map(|field| Kind::of_field(field).unwrap_or(Kind::Text)).collect();
    let mut ranges = Ranges::new(kinds.len());
    for found in
        runner.findings(table.scan(runner).await?.step(MeasureRanges { kinds: kinds.clone() })?).await?
    {
        ranges.merge(found);
    }
    let (rows, skipped_rows) = (ranges.columns[TARGET].present, ranges.skipped);
    match (rows, skipped_rows) {
        (0, 0) => return Err(Error::input("the table is empty: there are no rows to train on")),
        (0, _) => {
            return Err(Error::input(format!(
                "the target `{}` is NULL or not finite in every row",
                names[TARGET]
            )));
        }
        (_, 0) => {}
        _ => log::warn!(
            "skipped {skipped_rows} of {} rows, whose target `{}` is NULL or not finite",
            rows + skipped_rows,
            names[TARGET]
        ),
    }
    let scales = scales(runner, table, &kinds, &ranges).await?;
    let target =
        Target { name: names[TARGET].clone(), transform: Transform::Standardise(scales[TARGET].clone()) };
    let mut categories = learn_categories(runner, table, &target, &kinds).await?;

    let (mut features, mut left_out) = (Vec::new(), Vec::new());
    for (column, scale) in scales.into_iter().enumerate().skip(1) {
        let (name, present) = (names[column].clone(), ranges.columns[column].present);
        let field = table.schema().field(column);
        let (encoding, distinct) = match (kinds[column], categories.remove(&column)) {
            (_, Some(found)) => {
                found.warn_of_lookalikes(&name);
                let words = if Annotation::MissingWords.is_on(field) { missing_words() } else { Vec::new() };
                (found.encoding(rows, words), found.distinct)
            }
            (kind, None) => {
                let distinct = if scale.range > 0.0 { 2 } else { 1 };
                (if kind == Kind::Time { Encoding::Time(scale) } else { Encoding::Number(scale) }, distinct)
            }
        };
        let reason = match distinct {
            _ if present == 0 => "it has no values",
            1 if present == rows => "it is constant",
            2.. if kinds[column] == Kind::Text && distinct * 10 > present * 9 => {
                "it differs in nearly every row, like an identifier"
            }
            _ => {
                let convention = (kinds[column] != Kind::Text).then(|| Convention::of(field));
                features.push(Feature { name, nulls: rows - present, encoding, convention });
                continue;
            }
        };
        log::info!("left out column `{name}`: {reason}");
        left_out.push((name, reason.to_string()));
    }
    if features.is_empty() {
        log::warn!("no column is of use as a feature, so the model predicts one value for every row");
    }
    let encoder = Encoder { target, features };
    if encoder.dimensions().len() > MOST_DIMENSIONS {
        return Err(Error::input(format!(
            "the features expand to {} inputs, more than the limit of {MOST_DIMENSIONS}; leave some out with --exclude",
            encoder.dimensions().len()
        )));
    }
    Ok(Profile { rows, skipped_rows, encoder, left_out })
}

async fn scales(runner: &Runner, table: &BatchFiles, kinds: &[Kind], ranges: &Ranges) -> Result<Vec<Scale>> {
    let mut spans = Vec::new();
    for (column, field) in ranges.columns.iter().zip(table.schema().fields()) {
        let (minimum, maximum) = column.bounds.unwrap_or_default();
        let range = maximum.minus(minimum);
        if minimum.0.abs().max(range) > 1e150 || (0.0 < range && range < 1e-150) {
            return Err(Error::input(format!(
                "column `{}` spans {:e} to {:e}, which cannot be squared; rescale it or filter those rows",
                field.name(),
                minimum.0,
                maximum.0
            )));
        }
        spans.push((minimum, range));
    }
    let mut sums = Sums::default();
    let flow =
        table.scan(runner).await?.step(MeasureMoments { kinds: kinds.to_vec(), spans: spans.clone() })?;
    for packed in runner.findings::<Vec<u8>>(flow).await? {
        sums.merge(&packed)?;
    }
    let totals = sums.totals()?;
    let scale = |(((minimum, range), column), moments): (((Wide, f64), &Range), &[f64])| {
        let count = column.present.max(1) as f64;
        let mean = moments[0] / count;
        let spread = range * (moments[1] / count - mean * mean).max(0.0).sqrt();
        let fallback = if minimum.0.abs() < 1e-150 { 1.0 } else { minimum.0.abs() };
        Scale { minimum, range, centre: range * mean, spread: if spread > 0.0 { spread } else { fallback } }
    };
    Ok(spans.into_iter().zip(&ranges.columns).zip(totals.chunks(2)).map(scale).collect())
}

fn present_values(batch: &RecordBatch, column: usize, kind: Kind) -> Result<impl Iterator<Item = Wide>> {
    let values = match kind {
        Kind::Text => Vec::new(),
        _ => numbers::read(batch.column(column), batch.schema().field(column).name(), kind)?,
    };
    Ok(values.into_iter().flatten())
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Range {
    present: u64,
    bounds: Option<(Wide, Wide)>,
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
struct Ranges {
    skipped: u64,
    columns: Vec<Range>,
}

impl Ranges {
    fn new(columns: usize) -> Self {
        Self { skipped: 0, columns: vec![Range::default(); columns] }
    }

    fn merge(&mut self, other: Self) {
        self.skipped += other.skipped;
        for (ours, theirs) in self.columns.iter_mut().zip(other.columns) {
            ours.present += theirs.present;
            theirs.bounds.into_iter().flat_map(<[Wide; 2]>::from).for_each(|bound| ours.include(bound));
        }
    }
}

/// Reports each column's count of values, minimum and maximum.
#[derive(Serialize, Deserialize)]
pub(crate) struct MeasureRanges {
    kinds: Vec<Kind>,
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
                }
            }
        }
        port.report(&ranges).await
    }
}

/// Reports each column's sum and sum of squares, as fractions of its range.
#[derive(Serialize, Deserialize)]
pub(crate) struct MeasureMoments {
    kinds: Vec<Kind>,
    spans: Vec<(Wide, f64)>,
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
