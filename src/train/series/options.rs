//! The options of a model of series.

use dgp_series::{MOST_SEASONS, SeasonHint, StepHint, Zone};

use crate::train::given::{GivenOptions, spelt};
use crate::{Error, Result};

const OF_SERIES: &[&str] = &["time", "series", "step", "seasons", "horizon", "time_zone"];
const OF_TABLES: &[&str] = &[
    "method",
    "kernel",
    "experts",
    "expert_rows",
    "hyperparameters",
    "group",
    "exposure",
    "weight",
    "noise",
];
const LONGEST_HORIZON: usize = 1000;

#[derive(Clone, Debug)]
pub(crate) struct SeriesOptions {
    pub(crate) time: Option<String>,
    pub(crate) keys: Vec<String>,
    pub(super) step: Option<StepHint>,
    pub(super) seasons: Option<Vec<SeasonHint>>,
    pub(crate) horizon: Option<usize>,
    pub(super) zone: Option<Zone>,
    /// Whether no option is given that only a table takes.
    pub(crate) is_possible: bool,
    /// The first that is given of those that only series take.
    pub(super) asked_by: Option<&'static str>,
}

/// As in `15 minutes`, `week` or `0.5`.
fn step(text: &str) -> Option<StepHint> {
    let text = text.trim().to_lowercase().replace('_', " ");
    if let Ok(number) = text.parse::<f64>() {
        return (number > 0.0 && number.is_normal()).then_some(StepHint::Units(number));
    }
    let (count, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let count: u32 = if count.is_empty() {
        1
    } else {
        count.trim().parse().ok().filter(|count| (1..=100_000).contains(count))?
    };
    let seconds = |each: u32| match count * each {
        all if all % 86_400 == 0 => StepHint::Days(all / 86_400),
        all => StepHint::Seconds(all.into()),
    };
    Some(match unit.trim_end_matches('s') {
        "second" => seconds(1),
        "minute" => seconds(60),
        "hour" => seconds(3600),
        "day" => StepHint::Days(count),
        "business day" if count == 1 => StepHint::BusinessDay,
        "week" => StepHint::Days(7 * count),
        "month" => StepHint::Months(count),
        "quarter" => StepHint::Months(3 * count),
        "year" => StepHint::Months(12 * count),
        _ => return None,
    })
}

fn seasons(text: &str) -> Option<Vec<SeasonHint>> {
    let mut all = Vec::new();
    for word in text
        .to_lowercase()
        .split(',')
        .map(str::trim)
        .filter(|_| !["none", ""].contains(&text.trim().to_lowercase().as_str()))
    {
        let season = match word {
            "day" => SeasonHint::Day,
            "week" => SeasonHint::Week,
            "year" => SeasonHint::Year,
            steps => SeasonHint::Steps(steps.parse().ok().filter(|steps| (2.0..1e9).contains(steps))?),
        };
        all.extend((!all.contains(&season)).then_some(season));
    }
    (all.len() <= MOST_SEASONS).then_some(all)
}

impl SeriesOptions {
    pub(crate) fn check(given: &GivenOptions) -> Result<Self> {
        let (asked_by, refused_by) = (given.first_of(OF_SERIES), given.first_of(OF_TABLES));
        if let (Some(ours), Some(theirs)) = (asked_by, refused_by) {
            return Err(Error::input(format!(
                "{} is for series, which have a method of their own and take no {}; leave one of them out",
                spelt(ours),
                spelt(theirs)
            )));
        }
        let horizon =
            |text: &str| text.trim().parse().ok().filter(|steps| (1..=LONGEST_HORIZON).contains(steps));
        Ok(Self {
            time: given.column("time")?,
            keys: given.list("series"),
            step: given.read("step", "a length such as '15 minutes' or 'business day' or 'month'", step)?,
            seasons: given.read(
                "seasons",
                "none, or up to three of day, week, year and a number of steps from 2",
                seasons,
            )?,
            horizon: given.read(
                "horizon",
                &format!("a whole number from 1 to {LONGEST_HORIZON}"),
                horizon,
            )?,
            zone: given
                .read("time_zone", "a zone such as Europe/Paris", |name| name.to_string().try_into().ok())?,
            is_possible: refused_by.is_none(),
            asked_by,
        })
    }

    /// For a table in which no column is the time.
    pub(crate) fn refuse_without_time(&self) -> Result<()> {
        match self.asked_by {
            Some(option) => Err(Error::input(format!(
                "{} needs {}, the column of dates or times",
                spelt(option),
                spelt("time")
            ))),
            None => Ok(()),
        }
    }
}
