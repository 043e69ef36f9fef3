//! What the prediction does as one feature moves and the others stay at a typical row.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::compute::{cast, concat_batches};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, TimeUnit};
use futures::TryStreamExt;

use super::accuracy::Trial;
use super::subject::Subject;
use super::words::Unit;
use crate::features::{Convention, Encoding, Feature};
use crate::files::{Annotation, TimeSort};
use crate::{Result, Session};

const MOST_EFFECTS: usize = 6;
const MOST_CATEGORIES: usize = 8;
const CURVE_POINTS: usize = 49;
/// With fewer values than this, the data says less about a feature's spread than training did.
const FEWEST_VALUES: usize = 100;

/// The latent function's mean and its 95% interval.
#[derive(Clone, Copy)]
pub(super) struct Estimate {
    pub(super) mean: f64,
    pub(super) lower: f64,
    pub(super) upper: f64,
}

/// A feature's value. Times are in seconds.
#[derive(Clone)]
pub(super) enum Value {
    Number(f64),
    Category(String),
    Missing,
}

pub(super) struct Effect {
    pub(super) feature: String,
    pub(super) sweep: Sweep,
    /// One for each of the sweep's values.
    pub(super) estimates: Vec<Estimate>,
}

/// The values that one feature is tried at.
#[derive(Clone)]
pub(super) struct Sweep {
    pub(super) values: Vec<Value>,
    /// Where it is held while another feature moves.
    pub(super) typical: Value,
    /// Whether the numbers are steps along a range, rather than the only ones that occur.
    pub(super) is_curve: bool,
    pub(super) unit: Unit,
    spread: f64,
}

impl Sweep {
    /// `seen` holds the data's values, whose quantiles are not swayed by outliers as the mean is.
    fn new(feature: &Feature, mut seen: Vec<f64>) -> Self {
        let mut sweep = match &feature.encoding {
            Encoding::Category { indicators, .. } => {
                let values: Vec<_> =
                    indicators.iter().take(MOST_CATEGORIES).cloned().map(Value::Category).collect();
                let typical = values.first().cloned().unwrap_or(Value::Missing);
                Self { values, typical, is_curve: false, unit: Unit::Plain, spread: 1.0 }
            }
            Encoding::Number(scale) => {
                seen.sort_by(f64::total_cmp);
                Self::of_numbers([scale.minimum(), scale.mean(), scale.maximum(), scale.spread()], &seen)
            }
            Encoding::Time(scale) => {
                let seconds =
                    [scale.minimum(), scale.mean(), scale.maximum(), scale.spread()].map(|ns| ns / 1e9);
                Self { unit: Unit::of_time(seconds[0], seconds[2]), ..Self::of_numbers(seconds, &[]) }
            }
        };
        sweep.values.extend((feature.nulls > 0).then_some(Value::Missing));
        sweep
    }

    fn of_numbers([min, mean, max, spread]: [f64; 4], sorted: &[f64]) -> Self {
        let sweep = |numbers: Vec<f64>, typical: f64| Self {
            is_curve: numbers.len() > 2,
            values: numbers.into_iter().map(Value::Number).collect(),
            typical: Value::Number(typical),
            unit: Unit::Plain,
            spread,
        };
        if min == max {
            return sweep(vec![min], min);
        }
        // A variance reaches this bound only if every value is at one end or the other, as a flag's are.
        if spread * spread >= (mean - min) * (max - mean) * (1.0 - 1e-6) {
            return sweep(vec![min, max], if mean - min > max - mean { max } else { min });
        }
        let quantiles = (sorted.len() >= FEWEST_VALUES)
            .then(|| [1, 50, 99].map(|percent| sorted[sorted.len() * percent / 100]))
            .filter(|[low, _, high]| low < high);
        let [low, typical, high] =
            quantiles.unwrap_or([min.max(mean - 3.0 * spread), mean, max.min(mean + 3.0 * spread)]);
        let steps =
            (0..CURVE_POINTS).map(|step| low + (high - low) * step as f64 / (CURVE_POINTS - 1) as f64);
        sweep(steps.collect(), typical)
    }

    pub(super) fn show(&self, value: &Value) -> String {
        match value {
            Value::Number(number) => self.unit.show(*number, self.spread),
            Value::Category(category) => category.clone(),
            Value::Missing => "(missing)".to_string(),
        }
    }
}

/// The effects of the most relevant features, from one small scoring pass.
pub(super) async fn measure(
    session: &Session,
    subject: &Subject,
    trial: Option<&Trial>,
) -> Result<Vec<Effect>> {
    let features = subject.encodings();
    let sample = trial.map_or(&[][..], |trial| &trial.sample);
    let seen = |feature: usize| sample.iter().filter_map(|row| row.numbers[feature]).collect();
    let sweeps: Vec<_> =
        features.iter().enumerate().map(|(at, feature)| Sweep::new(feature, seen(at))).collect();
    let moving: Vec<usize> = (subject.features.iter().take(MOST_EFFECTS))
        .filter_map(|top| features.iter().position(|feature| feature.name == top.feature))
        .collect();
    if moving.is_empty() {
        return Ok(Vec::new());
    }

    let columns = features.iter().zip(&sweeps).enumerate().map(|(at, (feature, own))| {
        let values = moving.iter().flat_map(|&moved| {
            sweeps[moved].values.iter().map(move |value| if moved == at { value } else { &own.typical })
        });
        column(feature, values)
    });
    let (mut fields, mut columns): (Vec<_>, Vec<_>) = columns.collect::<Result<_>>()?;
    if let Some(exposure) = &subject.observation().exposure {
        fields.push(Field::new(exposure, DataType::Float64, true));
        columns.push(Arc::new(Float64Array::from_value(1.0, columns[0].len())));
    }
    let grid = RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?;
    let mut estimates = estimate(session, subject, grid).await?.into_iter();
    let effect = |&moved: &usize| Effect {
        feature: features[moved].name.clone(),
        sweep: sweeps[moved].clone(),
        estimates: estimates.by_ref().take(sweeps[moved].values.len()).collect(),
    };
    Ok(moving.iter().map(effect).collect())
}

/// In the feature's own convention, so that scoring has nothing to warn of.
fn column<'a>(feature: &Feature, values: impl Iterator<Item = &'a Value>) -> Result<(Field, ArrayRef)> {
    let number = |value: &Value| if let Value::Number(number) = value { Some(*number) } else { None };
    let column: ArrayRef = match feature.encoding {
        Encoding::Number(_) => Arc::new(values.map(number).collect::<Float64Array>()),
        Encoding::Time(_) => {
            let microseconds = values.map(|value| Some((number(value)? * 1e6).round() as i64));
            let data_type = match feature.convention {
                Some(Convention::Time(TimeSort::Span)) => DataType::Duration(TimeUnit::Microsecond),
                Some(Convention::Time(TimeSort::Zoned)) => {
                    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
                }
                _ => DataType::Timestamp(TimeUnit::Microsecond, None),
            };
            cast(&microseconds.collect::<Int64Array>(), &data_type)?
        }
        Encoding::Category { .. } => {
            let text = values.map(|value| if let Value::Category(text) = value { Some(text) } else { None });
            Arc::new(text.collect::<StringArray>())
        }
    };
    let mut field = Field::new(&feature.name, column.data_type().clone(), true);
    if let Some(Convention::Unit(unit)) = &feature.convention {
        Annotation::Unit.put(&mut field, unit);
    }
    Ok((field, column))
}

async fn estimate(session: &Session, subject: &Subject, grid: RecordBatch) -> Result<Vec<Estimate>> {
    let own = grid.num_columns();
    session.register_table("report_grid", vec![grid])?;
    let suffixes = subject.model.specification().suffixes();
    // The probability of a listed class has no band.
    let listed = subject
        .shown_class()
        .and_then(|class| suffixes.iter().position(|suffix| *suffix == format!("_probability_{class}")));
    let sql = match listed {
        Some(_) => "SELECT * FROM predict($model, report_grid)",
        None => "SELECT * FROM predict($model, report_grid, latent => true)",
    };
    let rows = session.stream(sql, &[("model", &subject.model.reference())]).await;
    // The plan holds the table from here on.
    session.context.deregister_table("report_grid")?;
    let rows = rows?;
    let scored = concat_batches(&rows.schema(), &rows.try_collect::<Vec<_>>().await?)?;
    let [mean, lower, upper] = listed
        .map_or([0, 2, 3], |at| [at; 3])
        .map(|added| scored.column(own + added).as_primitive::<Float64Type>());
    let estimate = |row| Estimate { mean: mean.value(row), lower: lower.value(row), upper: upper.value(row) };
    Ok((0..scored.num_rows()).map(estimate).collect())
}
