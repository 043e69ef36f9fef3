//! Learns the encoding from a table whose first column is the target.
//!
//! Ranges come first; moments are then exact sums of values scaled to that range. Neither depends on
//! the order of the rows.

use serde::Serialize;

use super::categories::learn_categories;
use super::derived::Derived;
use super::intake::measure_outcomes;
use super::measure::{MeasureMoments, MeasureRanges, MeasureTarget, Range, Ranges, add_up};
use super::numbers::{Kind, Wide};
use super::scale::Scale;
use super::training_table::TARGET;
use super::{Convention, Encoder, Encoding, Feature, Observation, Power, Target, Transform};
use crate::dataflow::{BatchFiles, Runner};
use crate::files::{Annotation, missing_words};
use crate::{Error, Result};

/// The most inputs that the features may expand to.
const MOST_DIMENSIONS: usize = 4096;

/// What the training table holds.
#[derive(Clone, Serialize)]
pub(crate) struct Profile {
    pub(crate) rows: u64,
    /// Rows without a finite target.
    pub(crate) skipped_rows: u64,
    pub(crate) encoder: Encoder,
    /// Columns that are no features, each with the reason.
    pub(crate) left_out: Vec<(String, String)>,
    warnings: Vec<String>,
}

/// What a profile is for.
#[derive(Clone)]
pub(crate) struct Purpose {
    /// Whether the model will be adapted, and not plain.
    pub(crate) adapts: bool,
    /// How many of the table's last columns are no features.
    pub(crate) aside: usize,
    /// Whether the last of those is the group.
    pub(crate) has_group: bool,
    pub(crate) observation: Observation,
    /// The transform that was asked for. An adapted model applies it later.
    pub(crate) power: Power,
}

impl Profile {
    /// Tells the user what was found.
    pub(crate) fn announce(&self) {
        self.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        self.left_out.iter().for_each(|(name, reason)| log::info!("left out column `{name}`: {reason}"));
        if self.encoder.features.is_empty() {
            log::warn!("no column is of use as a feature, so the model predicts one value for every row");
        }
    }
}

pub(crate) async fn profile(runner: &Runner, table: &BatchFiles, purpose: &Purpose) -> Result<Profile> {
    let fields = &table.schema().fields()[..table.schema().fields().len() - purpose.aside];
    let names: Vec<&String> = fields.iter().map(|field| field.name()).collect();
    let kinds: Vec<_> = fields.iter().map(|field| Kind::of_field(field).unwrap_or(Kind::Text)).collect();
    let mut warnings = Vec::new();
    let mut ranges = Ranges::new(kinds.len());
    for found in
        runner.findings(table.scan(runner).await?.step(MeasureRanges { kinds: kinds.clone() })?).await?
    {
        ranges.merge(found);
    }
    let (rows, skipped_rows) = (ranges.columns[TARGET].present, ranges.skipped);
    match (rows, skipped_rows) {
        (0, 0) => {
            let weightless = if purpose.observation.weight.is_some() { ", or each weighs 0" } else { "" };
            return Err(Error::input(format!(
                "the table is empty: there are no rows to train on{weightless}"
            )));
        }
        (0, _) => {
            return Err(Error::input(format!(
                "the target `{}` is NULL or not finite in every row",
                names[TARGET]
            )));
        }
        (_, 0) => {}
        _ => warnings.push(format!(
            "skipped {skipped_rows} of {} rows, whose target `{}` is NULL or not finite",
            rows + skipped_rows,
            names[TARGET]
        )),
    }
    let scales = scales(runner, table, &kinds, &ranges).await?;
    let mut target = target(runner, table, names[TARGET], &scales[TARGET], purpose).await?;
    let observation = measure_outcomes(runner, table, &mut target, purpose.observation.clone()).await?;
    let mut categories = learn_categories(runner, table, &target, &kinds).await?;

    let (mut features, mut left_out) = (Vec::new(), Vec::new());
    for (column, scale) in scales.into_iter().enumerate().skip(1) {
        let (name, present) = (names[column].clone(), ranges.columns[column].present);
        let field = table.schema().field(column);
        let (encoding, distinct) = match (kinds[column], categories.remove(&column)) {
            (_, Some(found)) => {
                warnings.extend(found.lookalikes(&name));
                let words = if Annotation::MissingWords.is_on(field) { missing_words() } else { Vec::new() };
                (
                    if purpose.adapts { found.levels(words) } else { found.encoding(rows, words) },
                    found.distinct,
                )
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
                features.push(Feature { name, nulls: rows - present, encoding, convention, fences: None });
                continue;
            }
        };
        left_out.push((name, reason.to_string()));
    }
    let has_hours = |feature: &Feature| {
        names.iter().zip(&ranges.columns).any(|(name, range)| **name == feature.name && range.has_hours)
    };
    let derived = if purpose.adapts { Derived::all(&features, has_hours) } else { Vec::new() };
    let encoder = Encoder { target, observation, features, derived, inputs: None };
    if !purpose.adapts && encoder.dimensions().len() > MOST_DIMENSIONS {
        return Err(Error::input(format!(
            "the features expand to {} inputs, more than the limit of {MOST_DIMENSIONS}; leave some out with --exclude",
            encoder.dimensions().len()
        )));
    }
    Ok(Profile { rows, skipped_rows, encoder, left_out, warnings })
}

async fn target(
    runner: &Runner,
    table: &BatchFiles,
    name: &str,
    seen: &Scale,
    purpose: &Purpose,
) -> Result<Target> {
    if purpose.power != Power::None && seen.minimum() < 0.0 {
        return Err(Error::input(format!(
            "the transform `{}` needs a target that is never negative, but `{name}` goes down to {}; filter those rows, or leave `transform` (--transform) out",
            purpose.power.name(),
            seen.minimum()
        )));
    }
    let power = if purpose.adapts { Power::None } else { purpose.power };
    let mut target = Target { name: name.into(), transform: Transform::new(seen.clone(), power) };
    if power != Power::None {
        let totals = add_up(runner, table, MeasureTarget(target.clone())).await?;
        target.transform = target.transform.standardised(totals[1] / totals[0], totals[2] / totals[0]);
    }
    Ok(target)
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
    let totals =
        add_up(runner, table, MeasureMoments { kinds: kinds.to_vec(), spans: spans.clone() }).await?;
    let scale = |(((minimum, range), column), moments): (((Wide, f64), &Range), &[f64])| {
        let count = column.present.max(1) as f64;
        let mean = moments[0] / count;
        let spread = range * (moments[1] / count - mean * mean).max(0.0).sqrt();
        let fallback = if minimum.0.abs() < 1e-150 { 1.0 } else { minimum.0.abs() };
        Scale { minimum, range, centre: range * mean, spread: if spread > 0.0 { spread } else { fallback } }
    };
    Ok(spans.into_iter().zip(&ranges.columns).zip(totals.chunks(2)).map(scale).collect())
}
