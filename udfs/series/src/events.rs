//! Dates on which a daily series has been surprised year after year, such as a holiday on which a shop is closed.
//! They are too rare and too large for a GP, which doubts them.

use std::collections::BTreeMap;

use chrono::Datelike;
use dgp_tabular::mean;

use crate::calendar::{YEAR_DAYS, date_of};
use crate::filter::Belief;

/// The least share of a date's rows, and the fewest, that must have been large surprises to one side.
const MOST_YEARS: f64 = 0.6;
const FEWEST_YEARS: usize = 2;

/// For each such date, the mean and the variance of the next error.
#[derive(Default)]
pub(crate) struct Events(BTreeMap<(u32, u32), [f64; 2]>);

fn date(day: i64) -> (u32, u32) {
    let date = date_of(day);
    (date.month(), date.day())
}

impl Events {
    /// `errors` are those of the rows at `days`, and `doubted` lists the rows whose errors were large.
    pub(crate) fn measure(days: &[i64], errors: &[f64], doubted: &[usize]) -> Self {
        let mut large = BTreeMap::<_, Vec<usize>>::new();
        doubted.iter().for_each(|&row| large.entry(date(days[row])).or_default().push(row));
        let event = |(own, rows): ((u32, u32), Vec<usize>)| {
            let is_like = |row: &&usize| errors[**row].signum() == errors[rows[rows.len() - 1]].signum();
            let count = Some(rows.iter().filter(is_like).count()).filter(|count| *count >= FEWEST_YEARS)?;
            // Years before the first surprise do not speak against an event that is new.
            let is_near = |row: &usize| ((days[*row] - days[rows[0]]) as f64 + 2.0) % YEAR_DAYS < 4.0;
            let since = (rows[0]..days.len()).filter(is_near);
            let all = Vec::from_iter(since.filter(|&row| date(days[row]) == own).map(|row| errors[row]));
            let (effect, years) = (mean(all.iter().copied()), all.len() as f64);
            let variance =
                mean(all.iter().map(|error| (error - effect).powi(2))) * (years + 1.0) / (years - 1.0);
            (count as f64 >= MOST_YEARS * years).then_some((own, [effect, variance]))
        };
        Self(large.into_iter().filter_map(event).collect())
    }

    /// The effect joins the `part` of a belief about a day.
    pub(crate) fn add_to(&self, belief: &mut Belief, day: i64, part: usize) {
        if let Some([effect, variance]) = (!self.0.is_empty()).then(|| self.0.get(&date(day))).flatten() {
            belief.parts[part] += effect;
            belief.latent_variance += variance;
        }
    }
}
