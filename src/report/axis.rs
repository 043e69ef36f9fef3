//! A chart's axis: its range, and ticks at round numbers or dates.

use std::ops::Range;

use chrono::{DateTime, Datelike, NaiveDate};
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

use super::words::{DAY, HOUR, at_scale, date, shortened};

#[derive(Clone)]
pub(super) struct Axis {
    pub(super) low: f64,
    pub(super) high: f64,
    pub(super) title: String,
    ticks: Vec<(f64, String)>,
}

/// A range that holds the values with a little room, and has a width even if they are all equal.
fn around(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let ends = values.into_iter().map(|value| value.clamp(-1e300, 1e300)).map(|value| (value, value));
    let (low, high) = ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
    let room = match (high - low, high.abs()) {
        (width, size) if width > (size * 1e-12).max(1e-290) => 0.03 * width,
        (_, size) if size > 1e-290 => 0.1 * size,
        _ => 1.0,
    };
    (low - room, high + room)
}

/// The smallest of 1, 2 and 5 times a power of ten that is no less than `least`.
fn round_step(least: f64) -> f64 {
    let power = 10f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|step| step * power).find(|step| *step >= least).unwrap_or(10.0 * power)
}

fn multiples(step: f64, low: f64, high: f64) -> impl Iterator<Item = f64> {
    let first = (low / step).ceil();
    (0..20).map(move |count| (first + f64::from(count)) * step).take_while(move |tick| *tick <= high)
}

impl Axis {
    pub(super) fn numbers(values: impl IntoIterator<Item = f64>) -> Self {
        let (low, high) = around(values);
        let axis = Self::stepped(low, high, round_step((high - low) / 7.0));
        if axis.longest_label() > 6 { Self::stepped(low, high, round_step((high - low) / 4.0)) } else { axis }
    }

    pub(super) fn whole_numbers(values: impl IntoIterator<Item = f64>) -> Self {
        let (low, high) = around(values);
        Self::stepped(low, high, round_step((high - low) / 10.0).max(1.0))
    }

    fn stepped(low: f64, high: f64, step: f64) -> Self {
        let reach = low.abs().max(high.abs());
        let (unit, suffix) = [(1e12_f64, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")]
            .into_iter()
            .find(|(unit, _)| (unit.max(1e4)..1e15).contains(&reach) && step >= unit / 100.0)
            .unwrap_or((1.0, ""));
        let label = |tick: f64| {
            format!("{}{}", at_scale(tick / unit, 10.0 * step / unit), if tick == 0.0 { "" } else { suffix })
        };
        Self::with_ticks(low, high, multiples(step, low, high).map(|tick| (tick, label(tick))))
    }

    /// For seconds since 1970.
    pub(super) fn dates(values: impl IntoIterator<Item = f64>, most_ticks: f64) -> Self {
        let (low, high) = around(values);
        let least = (high - low) / most_ticks;
        let steps = [
            (&[1.0, 2.0, 5.0, 10.0, 15.0, 30.0][..], 1.0, "%H:%M:%S"),
            (&[1.0, 2.0, 5.0, 10.0, 15.0, 30.0, 60.0, 120.0, 180.0, 360.0], 60.0, "%H:%M"),
            (&[12.0], HOUR, "%a %H:%M"),
            (&[1.0, 2.0, 4.0, 7.0, 14.0, 21.0], DAY, "%-d %b"),
        ];
        for (counts, unit, format) in steps {
            if let Some(step) = counts.iter().map(|count| count * unit).find(|step| *step >= least) {
                return Self::with_ticks(
                    low,
                    high,
                    multiples(step, low, high).map(|at| (at, date(at, format))),
                );
            }
        }
        let months = [1.0, 2.0, 3.0, 6.0].into_iter().find(|months| months * 30.5 * DAY >= least);
        let (step, format) = match months {
            Some(months) => (months, "%b %Y"),
            None => (12.0 * round_step((least / (365.0 * DAY)).max(1.0)), "%Y"),
        };
        let month_of = |seconds: f64| {
            let moment = DateTime::from_timestamp(seconds as i64, 0).unwrap_or_default();
            f64::from(moment.year() * 12 + moment.month0() as i32)
        };
        let ticks = multiples(step, month_of(low) + 1.0, month_of(high)).filter_map(|month| {
            let day =
                NaiveDate::from_ymd_opt(month.div_euclid(12.0) as i32, month.rem_euclid(12.0) as u32 + 1, 1)?;
            let at = day.and_hms_opt(0, 0, 0)?.and_utc().timestamp() as f64;
            Some((at, date(at, format)))
        });
        Self::with_ticks(low, high, ticks)
    }

    pub(super) fn fractions() -> Self {
        Self::with_ticks(
            -0.03,
            1.03,
            (0..=5).map(|fifth| (f64::from(fifth) / 5.0, format!("{}%", 20 * fifth))),
        )
    }

    /// Names at 0, −1, −2, …, so that on a vertical axis they read from the top.
    pub(super) fn names(names: &[String]) -> Self {
        let ticks = names.iter().enumerate().map(|(rank, name)| (-(rank as f64), shortened(name, 16)));
        Self::with_ticks(0.4 - names.len() as f64, 0.6, ticks)
    }

    fn with_ticks(low: f64, high: f64, ticks: impl Iterator<Item = (f64, String)>) -> Self {
        Self { low, high, title: String::new(), ticks: ticks.collect() }
    }

    pub(super) fn titled(self, title: &str) -> Self {
        Self { title: shortened(title, 40), ..self }
    }

    /// With every other tick, if there are many, for an axis that has little room.
    pub(super) fn sparser(self) -> Self {
        let step = if self.ticks.len() > 4 { 2 } else { 1 };
        Self { ticks: self.ticks.into_iter().step_by(step).collect(), ..self }
    }

    pub(super) fn label(&self, at: f64) -> String {
        self.ticks.iter().find(|(tick, _)| *tick == at).map(|(_, label)| label.clone()).unwrap_or_default()
    }

    pub(super) fn longest_label(&self) -> u32 {
        self.ticks.iter().map(|(_, label)| label.chars().count() as u32).max().unwrap_or(0)
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (start, end): (i32, i32)) -> i32 {
        let fraction = ((value - self.low) / (self.high - self.low)).clamp(0.0, 1.0);
        start + (fraction * f64::from(end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.iter().map(|(tick, _)| *tick).collect()
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis) -> Vec<String> {
        axis.ticks.into_iter().map(|(_, label)| label).collect()
    }

    #[test]
    fn ticks_are_round_and_distinct_for_any_range() {
        assert_eq!(labels(Axis::numbers([0.0, 480_000.0])), ["0", "100k", "200k", "300k", "400k"]);
        assert_eq!(labels(Axis::dates([1.5e9, 1.7e9], 4.0)), ["2018", "2020", "2022", "2024"]);
        for ends in [[0.0, 0.0], [7.0, 7.0], [1e18, 1e18 + 256.0], [1e-200, 3e-200], [f64::MIN, f64::MAX]] {
            let labels = labels(Axis::numbers(ends));
            assert!(labels.len() >= 2 && labels.windows(2).all(|pair| pair[0] != pair[1]), "{labels:?}");
        }
    }
}
