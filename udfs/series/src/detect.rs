//! Finds the calendar from the times of some series.

use std::collections::BTreeSet;

use chrono::Datelike;
use dgp_math::Error;
use dgp_tabular::quantile;

use crate::calendar::{Calendar, DayOfMonth, Step, YEAR_DAYS, date_of, is_weekend, month_of};
use crate::history::History;
use crate::zone::{DAY, HOUR, Zone};

/// Of each series, only the latest times are looked at.
const MOST_TIMES: usize = 50_000;
/// Irregular times under a day apart are placed to this part of a step.
const FINE_TICKS: u32 = 16;
/// A rule holds if this share of the times or gaps keep to it.
const MOSTLY: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StepHint {
    Months(u32),
    Days(u32),
    BusinessDay,
    Seconds(f64),
    Units(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SeasonHint {
    Day,
    Week,
    Year,
    Steps(f64),
}

/// What is known or asked of the times.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    /// Whether they are plain numbers, and not seconds since 1970.
    pub are_numbers: bool,
    pub zone: Zone,
    pub step: Option<StepHint>,
    pub seasons: Option<Vec<SeasonHint>>,
}

/// Each series' distinct times.
struct Times(Vec<Vec<f64>>);

impl Times {
    fn all(&self) -> impl Iterator<Item = f64> + Clone {
        self.0.iter().flatten().copied()
    }

    /// The sorted gaps between neighbours, as `measure` places them.
    fn gaps(&self, measure: impl Fn(f64) -> f64) -> Vec<f64> {
        let pairs = self.0.iter().flat_map(|times| times.windows(2));
        let mut gaps: Vec<f64> = pairs.map(|pair| measure(pair[1]) - measure(pair[0])).collect();
        gaps.retain(|gap| *gap > 0.0);
        gaps.sort_unstable_by(f64::total_cmp);
        gaps
    }
}

fn share(verdicts: impl Iterator<Item = bool>) -> f64 {
    let (held, count) =
        verdicts.fold((0.0, 0.0), |(held, count), holds| (held + f64::from(holds), count + 1.0));
    if count > 0.0 { held / count } else { 1.0 }
}

/// The share of the gaps that are whole numbers of `step`.
fn regularity(gaps: &[f64], step: f64) -> f64 {
    share(gaps.iter().map(|gap| *gap > 0.5 * step && (gap / step - (gap / step).round()).abs() < 0.02))
}

/// The step that leaves only whole steps out, if one does, or else the median gap.
fn usual_gap(gaps: &[f64]) -> f64 {
    let at = |share: f64| gaps[((gaps.len() - 1) as f64 * share) as usize];
    [at(0.5), at(0.1)].into_iter().find(|step| regularity(gaps, *step) >= MOSTLY).unwrap_or(at(0.5))
}

/// A clock's step is round, even where its times jitter.
fn round_seconds(step: f64) -> f64 {
    let minutes = [1.0, 2.0, 5.0, 10.0, 15.0, 20.0, 30.0, 60.0, 120.0, 180.0, 240.0, 360.0, 480.0, 720.0];
    let round =
        minutes.map(|minutes| 60.0 * minutes).into_iter().find(|round| (step / round - 1.0).abs() < 0.05);
    round.unwrap_or(if step > 10.0 { step.round() } else { (step * 1e3).round().max(1.0) / 1e3 })
}

fn round_units(step: f64) -> f64 {
    // Months as fractions of a year are seldom written in full.
    let part_of_year = [12.0, 52.0].into_iter().find(|parts| (step * parts - 1.0).abs() < 0.02);
    part_of_year.map_or_else(|| format!("{step:.8e}").parse().unwrap_or(step), f64::recip)
}

impl Calendar {
    pub(crate) fn detect(study: &[History], hints: &Hints) -> Result<Self, Error> {
        let distinct = |history: &History| {
            let mut times: Vec<f64> = (0..history.len()).map(|row| history.time(row)).collect();
            times.dedup();
            times.split_off(times.len().saturating_sub(MOST_TIMES))
        };
        let (times, zone) = (Times(study.iter().map(distinct).collect()), hints.zone);
        let mut calendar = Self {
            step: Step::Days(1),
            zone,
            origin: day_start(&times, zone),
            ticks: 1,
            keeps_to_wall: false,
            open: Vec::new(),
            seasons: Vec::new(),
        };
        let step = match hints.step {
            Some(step) if matches!(step, StepHint::Units(_)) == hints.are_numbers => step,
            Some(_) if hints.are_numbers => {
                return Err(Error::Invalid("the times are numbers, so `step` must be a number".into()));
            }
            Some(_) => {
                return Err(Error::Invalid(
                    "the times are dates, so `step` needs a unit, as in '7 days'".into(),
                ));
            }
            None => calendar.find_step(&times, hints.are_numbers)?,
        };
        match step {
            StepHint::Months(count) => {
                let rule = calendar.day_of_month(&times).unwrap_or(DayOfMonth::Same);
                (calendar.step, calendar.ticks) = (Step::Months(count, rule), count);
            }
            StepHint::Days(count) => (calendar.step, calendar.ticks) = (Step::Days(count), count),
            StepHint::BusinessDay => calendar.open = (0..7).map(|day| !is_weekend(day)).collect(),
            StepHint::Seconds(step) | StepHint::Units(step) => {
                let [by_instant, by_wall] = [times.gaps(|time| time), times.gaps(|time| zone.wall(time))]
                    .map(|gaps| regularity(&gaps, step));
                calendar.step = if hints.are_numbers { Step::Units(step) } else { Step::Seconds(step) };
                calendar.keeps_to_wall = step > HOUR && by_wall >= by_instant;
                calendar.ticks =
                    if by_instant.max(by_wall) >= MOSTLY || hints.step.is_some() { 1 } else { FINE_TICKS };
                calendar.origin = zone.wall(times.all().last().unwrap_or(0.0));
            }
        }
        if hints.step.is_none() {
            calendar.open = calendar.find_open(&times);
        }
        calendar.seasons = calendar.find_seasons(study, hints)?;
        Ok(calendar)
    }

    fn find_step(&self, times: &Times, are_numbers: bool) -> Result<StepHint, Error> {
        let gaps = times.gaps(|time| time);
        if gaps.is_empty() {
            return Err(Error::Invalid(
                "no series has two different times, so the step cannot be told; check `series`, or give `step`".into(),
            ));
        }
        if are_numbers {
            return Ok(StepHint::Units(round_units(usual_gap(&gaps))));
        }
        let in_days = times.gaps(|time| self.day(time) as f64);
        // Rows that mostly have a day to themselves are daily, at whatever hour they were taken.
        if (in_days.len() as f64) < 0.8 * gaps.len() as f64 && quantile(&gaps, 0.5) < 20.0 * HOUR
            || in_days.is_empty()
        {
            return Ok(StepHint::Seconds(round_seconds(usual_gap(&gaps))));
        }
        let (days, in_months) = (usual_gap(&in_days), times.gaps(|time| month_of(self.day(time)) as f64));
        if days >= 26.0 && in_months.len() as f64 >= MOSTLY * in_days.len() as f64 {
            let months = usual_gap(&in_months);
            let is_near = regularity(&in_days, days) < MOSTLY && (days / months / 30.44 - 1.0).abs() < 0.12;
            if is_near || self.day_of_month(times).is_some() {
                return Ok(StepHint::Months(months as u32));
            }
        }
        Ok(StepHint::Days(days as u32))
    }

    fn day_of_month(&self, times: &Times) -> Option<DayOfMonth> {
        let holds = |rule: &DayOfMonth| {
            let verdicts = times.0.iter().flat_map(|times| {
                let days: Vec<i64> = times.iter().map(|time| self.day(*time)).collect();
                let usual = days.iter().map(|day| date_of(*day).day0()).max().unwrap_or(0);
                days.into_iter().map(move |day| rule.pick(month_of(day), usual) == Some(day))
            });
            share(verdicts) >= 0.9
        };
        [DayOfMonth::Last, DayOfMonth::Same, DayOfMonth::LastWeekday, DayOfMonth::FirstWeekday]
            .into_iter()
            .find(holds)
    }

    /// A time of the week is closed if it never has a row, and chance would hardly have left it so.
    fn find_open(&self, times: &Times) -> Vec<bool> {
        let slots = match self.step {
            Step::Days(1) => 7,
            Step::Seconds(step) if self.ticks == 1 && step >= 60.0 && DAY % step == 0.0 => {
                (7.0 * DAY / step) as i64
            }
            _ => return Vec::new(),
        };
        let positions: BTreeSet<i64> = times.all().map(|time| self.position(time)).collect();
        let (mut open, mut weeks) = (vec![false; slots as usize], BTreeSet::new());
        let first = positions.first().copied().unwrap_or(0);
        for position in &positions {
            open[position.rem_euclid(slots) as usize] = true;
            weeks.insert((position - first) / slots);
        }
        let seen = positions.len() as f64 / open.iter().filter(|open| **open).count() as f64;
        let missed = (1.0 - seen / weeks.len() as f64).max(0.05);
        let is_sure = slots as f64 * missed.powf(seen) < 0.02 && positions.len() > 7;
        if is_sure && open.contains(&false) { open } else { Vec::new() }
    }

    /// In ticks; None if the season means nothing at this step.
    fn period(&self, season: SeasonHint) -> Option<f64> {
        let days = match season {
            SeasonHint::Steps(steps) => return Some(steps * self.stride()),
            SeasonHint::Day => 1.0,
            SeasonHint::Week => 7.0,
            SeasonHint::Year => YEAR_DAYS,
        };
        let ticks = f64::from(self.ticks);
        let period = match self.step {
            Step::Months(..) => (season == SeasonHint::Year).then_some(12.0)?,
            Step::Days(_) => days,
            Step::Seconds(step) => days * DAY / step * ticks,
            Step::Units(step) => (season == SeasonHint::Year).then_some(ticks / step)?,
        };
        (period >= 4.0 * ticks || period >= 2.0 * ticks && period % ticks == 0.0).then_some(period)
    }

    fn find_seasons(&self, study: &[History], hints: &Hints) -> Result<Vec<(String, f64)>, Error> {
        let ends = || study.iter().map(|history| [0, history.len() - 1].map(|row| history.time(row)));
        let longest =
            ends().map(|[first, last]| self.position(last) - self.position(first)).max().unwrap_or(0);
        let are_years = ends().flatten().all(|time| (1500.0..2200.0).contains(&time));
        let is_shown = |season: &SeasonHint| {
            let span = (longest + i64::from(self.ticks)) as f64;
            (!hints.are_numbers || are_years)
                && self.period(*season).is_some_and(|period| span >= 1.99 * period)
        };
        let found =
            || [SeasonHint::Day, SeasonHint::Week, SeasonHint::Year].into_iter().filter(is_shown).collect();
        let named = |season: SeasonHint| {
            let name = match season {
                SeasonHint::Day => "day".into(),
                SeasonHint::Week => "week".into(),
                SeasonHint::Year => "year".into(),
                SeasonHint::Steps(steps) => steps.to_string(),
            };
            match self.period(season) {
                Some(period) => Ok((name, period)),
                None => Err(Error::Invalid(format!(
                    "the season `{name}` cannot be seen at a step of {}; change `seasons`, or give its length in steps",
                    self.step_in_words()
                ))),
            }
        };
        hints.seasons.clone().unwrap_or_else(found).into_iter().map(named).collect()
    }
}

/// Local midnights that were saved in UTC can lie on both sides of its midnight. A day then begins at noon before.
fn day_start(times: &Times, zone: Zone) -> f64 {
    let mut hours = times.all().map(|time| zone.wall(time).rem_euclid(DAY) / HOUR);
    let straddles = hours.clone().any(|hour| hour > 21.0) && hours.clone().any(|hour| hour < 3.0);
    if straddles && hours.all(|hour| !(3.0..=21.0).contains(&hour)) { -0.5 * DAY } else { 0.0 }
}
