//! What the mean prediction of some real rows does as one feature moves and their others stay as they are.

use dgp_tabular::{Table, mean};

use super::subject::Subject;
use super::words::Unit;
use crate::Result;
use crate::features::{Encoding, Feature};
use crate::predict::{Answer, Prober};

const MOST_EFFECTS: usize = 6;
const MOST_CATEGORIES: usize = 8;
const CURVE_POINTS: usize = 25;
/// The effects are averaged over so many rows, which are chosen among so many.
const AVERAGED_ROWS: usize = 100;
const CANDIDATES: usize = 1000;
/// With fewer values than this, the rows say less about a feature's spread than training did.
const FEWEST_VALUES: usize = 100;

/// The means over the rows of the latent function, and of the ends of its 95% interval.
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
    pub(super) typical: Value,
    /// Whether the numbers are steps along a range, rather than the only ones that occur.
    pub(super) is_curve: bool,
    pub(super) unit: Unit,
    spread: f64,
}

impl Sweep {
    /// `seen` holds real rows' values, sorted, whose quantiles are not swayed by outliers as the mean is.
    fn new(feature: &Feature, seen: &[f64]) -> Self {
        let mut sweep = match &feature.encoding {
            Encoding::Category { indicators, .. } => {
                let values: Vec<_> =
                    indicators.iter().take(MOST_CATEGORIES).cloned().map(Value::Category).collect();
                let typical = values.first().cloned().unwrap_or(Value::Missing);
                Self { values, typical, is_curve: false, unit: Unit::Plain, spread: 1.0 }
            }
            Encoding::Number(scale) => {
                let seen = Vec::from_iter(seen.iter().map(|&measured| scale.restore(measured)));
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

/// As a row of values holds it.
fn measured(feature: &Feature, value: &Value) -> f64 {
    match (value, &feature.encoding) {
        (Value::Number(number), Encoding::Number(scale)) => scale.measure_number(*number),
        (Value::Number(seconds), Encoding::Time(scale)) => scale.measure_number(1e9 * seconds),
        (Value::Category(text), _) => {
            feature.levels().iter().position(|level| level == text).map_or(f64::NAN, |level| level as f64)
        }
        _ => f64::NAN,
    }
}

/// The effects of the most important features. The `real` rows are in a random order.
pub(super) async fn measure(prober: &Prober, subject: &Subject, real: &Table) -> Result<Vec<Effect>> {
    let (encoder, shown) = (&subject.model.specification().encoder, subject.shown_output());
    let rows = spread_over_predictions(prober, real, shown).await?;
    let (mut effects, mut grid) = (Vec::new(), Table::new(real.width));
    for at in subject.ranked().take(MOST_EFFECTS) {
        let feature = &encoder.features[at];
        let sweep = Sweep::new(feature, &real.sorted(at));
        for value in &sweep.values {
            let moved = encoder.with_feature(&rows, at, std::iter::repeat(measured(feature, value)));
            moved.each_row().for_each(|row| grid.push(row.iter().copied()));
        }
        effects.push(Effect { feature: feature.name.clone(), sweep, estimates: Vec::new() });
    }
    let answers = prober.ask(&grid, true).await?;
    let mut estimates = answers.chunks(rows.rows).map(|answers| {
        let end = |side: usize| {
            mean(answers.iter().map(|row| row.bounds.map_or(row.means[shown], |ends| ends[side])))
        };
        Estimate { mean: mean(answers.iter().map(|row| row.means[shown])), lower: end(0), upper: end(1) }
    });
    for effect in &mut effects {
        effect.estimates.extend(estimates.by_ref().take(effect.sweep.values.len()));
    }
    Ok(effects)
}

/// A few rows whose predictions are spread as those of all are, so that their mean is much the same.
async fn spread_over_predictions(prober: &Prober, real: &Table, shown: usize) -> Result<Table> {
    let some = real.select(0..real.rows.min(CANDIDATES));
    if some.rows <= AVERAGED_ROWS {
        return Ok(some);
    }
    let mut ranked: Vec<(usize, Answer)> = prober.ask(&some, false).await?.into_iter().enumerate().collect();
    ranked.sort_by(|(_, a), (_, b)| a.means[shown].total_cmp(&b.means[shown]));
    Ok(some.select((0..AVERAGED_ROWS).map(|part| ranked[(2 * part + 1) * some.rows / (2 * AVERAGED_ROWS)].0)))
}
