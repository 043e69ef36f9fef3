//! What the time column's type and range say: how to read it, and what type its forecasts have.

use datafusion::arrow::datatypes::{DataType, Field, TimeUnit};
use dgp_series::{Hints, Step, StepHint, Zone};

use super::options::SeriesOptions;
use crate::features::{Encoding, Feature};
use crate::files::{TimeSort, quoted};
use crate::{Error, Result};

/// The year of a number that may spell a month as 202603, or a day as 20260331.
fn year_of(number: f64) -> Option<i64> {
    let (month, day) =
        if number < 1e7 { (number as i64, 1) } else { (number as i64 / 100, number as i64 % 100) };
    let is_date =
        (1900..2100).contains(&(month / 100)) && (1..=12).contains(&(month % 100)) && (1..=31).contains(&day);
    (is_date && number.fract() == 0.0).then_some(month / 100)
}

pub(super) fn hints(options: &SeriesOptions, field: &Field, feature: &Feature) -> Result<Hints> {
    let refuse = |reason: &str| Err(Error::input(format!("the time {} {reason}", quoted(field.name()))));
    if let (Encoding::Number(scale), None) = (&feature.encoding, options.step)
        && year_of(scale.minimum()).is_some()
        && year_of(scale.maximum()).is_some()
    {
        return refuse(
            "seems to spell dates as numbers, such as 202603, which do not count evenly; make dates of it with to_date, or give `step`",
        );
    }
    if matches!(
        (field.data_type(), options.step),
        (DataType::Date32 | DataType::Date64, Some(StepHint::Seconds(_)))
    ) {
        return refuse("holds dates, so `step` must be a day or more");
    }
    let zone = match (options.zone, field.data_type()) {
        (Some(_), _) if TimeSort::of(field) != Some(TimeSort::Zoned) => {
            return refuse("has no zone, and is taken as it is; leave `time_zone` (--time-zone) out");
        }
        (Some(zone), _) => zone,
        (None, DataType::Timestamp(_, Some(name))) => name.to_string().try_into().map_err(Error::input)?,
        (None, _) => Zone::default(),
    };
    if options.zone.is_none()
        && TimeSort::of(field) == Some(TimeSort::Zoned)
        && ["UTC", "+00:00"].contains(&String::from(zone).as_str())
    {
        log::info!(
            "seasons follow the clock of UTC; if they follow a place's, name it in `time_zone` (--time-zone)"
        );
    }
    let are_numbers = matches!(feature.encoding, Encoding::Number(_));
    Ok(Hints { are_numbers, zone, step: options.step, seasons: options.seasons.clone() })
}

/// The column's own type where that has room for any later time.
pub(super) fn forecast_type(field: &Field, feature: &Feature, step: Step) -> DataType {
    let ends = feature.scale().map_or([0.0; 2], |scale| [scale.minimum(), scale.maximum()]);
    let are_days = ends.iter().all(|nanoseconds| (nanoseconds / 1e9).round() % 86_400.0 == 0.0);
    match (field.data_type(), step) {
        (kind @ DataType::Timestamp(..), _) => kind.clone(),
        (kind, Step::Units(step)) if kind.is_integer() && step.fract() == 0.0 => DataType::Int64,
        (_, Step::Units(_)) => DataType::Float64,
        _ if TimeSort::of(field) == Some(TimeSort::Zoned) => {
            DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
        }
        (_, Step::Days(_) | Step::Months(..)) if are_days => DataType::Date32,
        _ => DataType::Timestamp(TimeUnit::Microsecond, None),
    }
}
