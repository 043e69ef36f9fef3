//! Where a time lies on the grid that the kernel sees, and which times come next.
//!
//! A *position* is a whole number of *ticks*: months, days, or parts of a shorter step. It follows the wall clock.

use chrono::{Datelike, NaiveDate};
use serde::{Deserialize, Serialize};

use crate::history::History;
use crate::zone::{DAY, HOUR, Zone};

pub(crate) const YEAR_DAYS: f64 = 365.2425;
/// Lags between positions within this cannot overflow.
const FARTHEST: f64 = 1e17;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DayOfMonth {
    Last,
    LastWeekday,
    FirstWeekday,
    /// That of the series' latest rows, or the last of a shorter month.
    Same,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Months(u32, DayOfMonth),
    Days(u32),
    Seconds(f64),
    /// The times are plain numbers.
    Units(f64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Calendar {
    pub step: Step,
    pub(crate) zone: Zone,
    /// Of position 0 on the wall clock. For days and months, it is where a day begins.
    pub(crate) origin: f64,
    /// In one step.
    pub(crate) ticks: u32,
    /// Whether a step under a day keeps to the wall clock when that changes.
    pub(crate) keeps_to_wall: bool,
    /// For each tick of the week, whether it can have a row. It is empty if all can.
    pub(crate) open: Vec<bool>,
    /// Each one's name, and its period in ticks.
    pub seasons: Vec<(String, f64)>,
}

pub(crate) fn date_of(day: i64) -> NaiveDate {
    NaiveDate::from_epoch_days(day.clamp(-90_000_000, 90_000_000) as i32).unwrap_or_default()
}

pub(crate) fn month_of(day: i64) -> i64 {
    let date = date_of(day);
    12 * i64::from(date.year()) + i64::from(date.month0())
}

/// 1970 began on a Thursday.
pub(crate) fn is_weekend(day: i64) -> bool {
    (day + 3).rem_euclid(7) >= 5
}

impl DayOfMonth {
    /// The day since 1970 that this picks in a month. `usual` is the series' own day of the month, from 0.
    pub(crate) fn pick(self, month: i64, usual: u32) -> Option<i64> {
        let year = i32::try_from(month.div_euclid(12)).ok()?;
        let date = NaiveDate::from_ymd_opt(year, month.rem_euclid(12) as u32 + 1, 1)?;
        let first = i64::from(date.to_epoch_days());
        let mut days = first..first + i64::from(date.num_days_in_month());
        match self {
            Self::Last => days.next_back(),
            Self::LastWeekday => days.rfind(|day| !is_weekend(*day)),
            Self::FirstWeekday => days.find(|day| !is_weekend(*day)),
            Self::Same => Some((first + i64::from(usual)).min(days.end - 1)),
        }
    }
}

impl Calendar {
    pub(crate) fn day(&self, time: f64) -> i64 {
        ((self.zone.wall(time) - self.origin) / DAY).floor().clamp(-FARTHEST, FARTHEST) as i64
    }

    pub fn position(&self, time: f64) -> i64 {
        match self.step {
            Step::Months(..) => month_of(self.day(time)),
            Step::Days(_) => self.day(time),
            Step::Seconds(step) | Step::Units(step) => {
                let ticks = (self.zone.wall(time) - self.origin) / step * f64::from(self.ticks);
                (ticks + 0.5).floor().clamp(-FARTHEST, FARTHEST) as i64
            }
        }
    }

    /// Whether training had rows at this time of the week.
    pub fn is_open(&self, time: f64) -> bool {
        self.is_open_at(self.position(time))
    }

    fn is_open_at(&self, position: i64) -> bool {
        self.open.is_empty() || self.open[position.rem_euclid(self.open.len() as i64) as usize]
    }

    /// The position that lies so many open `steps` before another.
    pub fn before(&self, position: i64, steps: usize) -> i64 {
        if self.ticks > 1 || !self.open.contains(&true) {
            return position - (steps as f64 * self.stride()).round() as i64;
        }
        let earlier = (1..).map(|back| position - back).filter(|earlier| self.is_open_at(*earlier));
        earlier.take(steps).last().unwrap_or(position)
    }

    /// The mean number of ticks from one open step to the next.
    pub fn stride(&self) -> f64 {
        let open = self.open.iter().filter(|open| **open).count();
        f64::from(self.ticks) * if open == 0 { 1.0 } else { self.open.len() as f64 / open as f64 }
    }

    /// Where a step is under a day: the time of day as a point on a circle, and whether it is the weekend.
    pub(crate) fn clock_inputs(&self, position: i64) -> Option<[f64; 3]> {
        let Step::Seconds(step) = self.step else { return None };
        let days = (self.origin + position as f64 * step / f64::from(self.ticks)) / DAY;
        let (sin, cos) = (std::f64::consts::TAU * days.fract()).sin_cos();
        Some([2.0 * sin, 2.0 * cos, f64::from(is_weekend(days.floor() as i64))])
    }

    /// The open times after a series' last. They end where dates do.
    pub fn following(&self, history: &History) -> impl Iterator<Item = f64> {
        let last = history.time(history.len() - 1);
        let (wall, day) = (self.zone.wall(last), self.day(last));
        // The 30th of each month is the 28th in February.
        let latest = history.len().saturating_sub(3)..history.len();
        let usual = latest.map(|row| date_of(self.day(history.time(row))).day0()).max().unwrap_or(0);
        let on = move |other: i64| self.zone.instant(wall + (other - day) as f64 * DAY);
        let after = move |steps: i64| match self.step {
            Step::Months(count, rule) => rule.pick(month_of(day) + steps * i64::from(count), usual).map(on),
            Step::Days(count) => Some(on(day + steps * i64::from(count))),
            Step::Seconds(step) if self.keeps_to_wall => Some(self.zone.instant(wall + steps as f64 * step)),
            Step::Seconds(step) | Step::Units(step) => Some(last + steps as f64 * step),
        };
        (1..).map_while(after).filter(|time| self.is_open(*time))
    }

    /// How many steps ahead backtests look, unless they are told.
    pub(crate) fn usual_horizon(&self) -> usize {
        match self.step {
            Step::Months(count, _) => (24 / count as usize).max(6),
            Step::Days(1) => 56,
            Step::Days(_) => 26,
            Step::Seconds(step) => ((7.0 * DAY / step) as usize).clamp(24, 168),
            Step::Units(_) => 24,
        }
    }

    /// In ticks, how far back the last-season forecast looks: a week if that is a season, or else the first season.
    pub(crate) fn last_season(&self) -> f64 {
        let season = self.seasons.iter().find(|(name, _)| name == "week").or(self.seasons.first());
        let step = f64::from(self.ticks);
        season.map_or(step, |(_, period)| (period / step).round() * step)
    }

    /// The step as the option `step` spells it.
    pub fn step_in_words(&self) -> String {
        let (count, unit) = match self.step {
            Step::Months(count, _) if count % 12 == 0 => (f64::from(count / 12), "year"),
            Step::Months(3, _) => (1.0, "quarter"),
            Step::Months(count, _) => (f64::from(count), "month"),
            Step::Days(1) if self.open.iter().copied().eq((0..7).map(|day| !is_weekend(day))) => {
                (1.0, "business day")
            }
            Step::Days(count) if count % 7 == 0 => (f64::from(count / 7), "week"),
            Step::Days(count) => (f64::from(count), "day"),
            Step::Seconds(step) if step % HOUR == 0.0 => (step / HOUR, "hour"),
            Step::Seconds(step) if step % 60.0 == 0.0 => (step / 60.0, "minute"),
            Step::Seconds(step) => (step, "second"),
            Step::Units(step) => return step.to_string(),
        };
        format!("{count} {unit}{}", if count == 1.0 { "" } else { "s" })
    }
}
