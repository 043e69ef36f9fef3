//! Forecasts of a series' last rows, by a GP that has seen neither them nor, in its hyperparameters, any after them.

use std::f64::consts::TAU;

use dgp_math::Error;
use dgp_tabular::{mean, root_mean_square};
use serde::{Deserialize, Serialize};

use crate::calibration::Calibration;
use crate::filter::{Belief, Filter};
use crate::kernel::Kernel;
use crate::model::Model;
use crate::outcomes::Outcomes;
use crate::placed::Placed;
use crate::scaling::Scaling;

/// The level of the intervals that are scored, and the normal score of their ends.
const LEVEL: f64 = 0.95;
const REACH: f64 = 1.959_963_984_540_054;
/// The rows that are forecast span at most this many horizons, this share of a series, and so many rows.
const HORIZONS: usize = 4;
const MOST_SHARE: f64 = 0.25;
const MOST_ROWS: usize = 700;
const FEWEST_ROWS: usize = 4;
const MOST_REPLICATES: usize = 8;
/// The scores are also given for this many bands of the lead.
const BANDS: usize = 12;

/// How many of a series' slots come before its backtests.
pub(crate) fn cut(slots: usize, horizon: usize) -> usize {
    let wanted = (HORIZONS * horizon).min(MOST_ROWS).max(horizon);
    slots - if slots < FEWEST_ROWS { 0 } else { wanted.min((MOST_SHARE * slots as f64) as usize).max(1) }
}

struct Forecast {
    origin: usize,
    time: f64,
    lead: f64,
    actual: f64,
    last_season: f64,
    /// Of each member.
    beliefs: Vec<Belief>,
}

impl Forecast {
    fn mixed(&self, weights: &[f64]) -> Belief {
        Belief::mixed(self.beliefs.iter().copied().zip(weights.iter().copied()))
    }
}

/// One series' backtests.
pub(crate) struct Trial {
    key: String,
    scaling: Scaling,
    /// The mean error of the last season as a forecast, before the backtests; 0 if that is not known.
    scale: f64,
    rows: usize,
    forecasts: Vec<Forecast>,
}

/// The target of the latest slot before `end` that lies whole seasons before `position`, or else of the nearest to that.
pub(crate) fn last_season(placed: &Placed, position: i64, end: usize) -> f64 {
    let (period, known) = (placed.frame.calendar.last_season(), &placed.positions[..end]);
    let seasons = ((position - known[end - 1]) as f64 / period).ceil().max(1.0);
    let wanted = position - (seasons * period) as i64;
    let found = if wanted < known[0] { end } else { known.partition_point(|position| *position <= wanted) };
    mean(placed.targets_of(found - 1))
}

/// The last season's mean error at these `slots`, by which MASE is scaled; 0 if none has a season before it.
pub(crate) fn seasonal_scale(placed: &Placed, slots: &[usize]) -> f64 {
    let has_season = |slot: &usize| {
        (placed.positions[*slot] - placed.positions[0]) as f64 >= placed.frame.calendar.last_season()
    };
    mean(slots.iter().copied().filter(has_season).flat_map(|slot| {
        let repeated = last_season(placed, placed.positions[slot], slot);
        placed.targets_of(slot).map(move |target| (target - repeated).abs())
    }))
}

impl Trial {
    /// From at most so many `origins`.
    pub(crate) fn run(model: &Model, placed: &Placed, origins: usize) -> Result<Option<Self>, Error> {
        let (cut, stride) = (cut(placed.len(), model.horizon), model.calendar.stride());
        let rows = placed.len() - cut;
        if rows == 0 {
            return Ok(None);
        }
        let fitted = placed.fitted(cut, model.budget.fitted);
        let scaling = placed.scaling(model.norms, &fitted);
        let (logs, _) = model.fit_window(&placed.window(&fitted, &scaling), &scaling)?;
        let mut slots =
            placed.thinned(cut, model.budget.forecast.saturating_sub(rows).max(model.budget.fitted));
        let (scatter, known) = (placed.scatter(&slots, &scaling), slots.len());
        slots.extend(cut..placed.len());
        // Origins that were whole seasons apart would try each lead at one time of the season only.
        let spacing = (rows.div_ceil(origins)..)
            .find(|spacing| *spacing == 1 || [2, 3, 7].iter().all(|by| spacing % by != 0));
        let origins = Vec::from_iter((known..slots.len()).step_by(spacing.unwrap_or(1)));
        let window = placed.window(&slots, &scaling);
        let rehearse = |kernel: &Kernel| {
            Ok(Filter::new(kernel.clone(), window.clone(), scaling.is_lumpy)?
                .rehearse(&origins, model.hindsight()))
        };
        let members = model.each_member(&Vec::from_iter(model.kernels(&logs, &scaling)), rehearse)?;

        let mut forecasts = Vec::new();
        for (number, origin) in origins.iter().map(|&at| slots[at]).enumerate() {
            let lead = |slot: usize| (placed.positions[slot] - placed.positions[origin - 1]) as f64 / stride;
            for slot in (origin..placed.len())
                .take_while(|&slot| slot == origin || lead(slot) < model.horizon as f64 + 0.5)
            {
                let belief =
                    |member: &Vec<Vec<Belief>>| member[number][slot - origin].completed(scatter, origin);
                let replicates =
                    placed.rows_of(slot).step_by(placed.rows_of(slot).count().div_ceil(MOST_REPLICATES));
                forecasts.extend(replicates.map(|row| Forecast {
                    origin,
                    time: placed.history.time(row),
                    lead: lead(slot),
                    actual: placed.history.target(row),
                    last_season: last_season(placed, placed.positions[slot], origin),
                    beliefs: members.iter().map(belief).collect(),
                }));
            }
        }
        let scale = seasonal_scale(placed, &slots[..known]);
        Ok(Some(Self { key: placed.history.key.clone(), scaling, scale, rows, forecasts }))
    }

    /// Leaves each forecast with one belief: the members', mixed by `weights`.
    pub(crate) fn mix(&mut self, weights: &[f64]) {
        self.forecasts.iter_mut().for_each(|forecast| forecast.beliefs = vec![forecast.mixed(weights)]);
    }

    /// The scaled error of such a mixture, if the series has a scale.
    pub(crate) fn loss(&self, weights: &[f64]) -> Option<f64> {
        let error = |forecast: &Forecast| {
            (self.scaling.invert(forecast.mixed(weights).centre()) - forecast.actual).abs()
        };
        (self.scale > 0.0).then(|| mean(self.forecasts.iter().map(error)) / self.scale)
    }

    fn outcomes<'a>(&self, forecast: &Forecast, calibration: &'a Calibration) -> Outcomes<'a> {
        let belief = forecast.beliefs[0];
        Outcomes::new(self.scaling, &calibration.quantiles, belief, calibration.factor(forecast.lead))
    }

    /// The forecasts of each row from one origin only, to be drawn.
    pub(crate) fn exhibit(&self, calibration: &Calibration) -> Exhibit {
        let mut runs: Vec<Vec<[f64; 4]>> = Vec::new();
        for run in self.forecasts.chunk_by(|a, b| a.origin == b.origin) {
            if runs.last().and_then(|run| run.last()).is_none_or(|last| last[0] < run[0].time) {
                let point = |forecast: &Forecast| {
                    let outcomes = self.outcomes(forecast, calibration);
                    let [lower, upper] = outcomes.interval(REACH, false);
                    [forecast.time, outcomes.mean(), lower, upper]
                };
                runs.push(run.iter().map(point).collect());
            }
        }
        Exhibit { key: self.key.clone(), runs }
    }
}

/// Some of one series' backtests.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exhibit {
    pub key: String,
    /// For each origin, each row's time, mean, and the ends of its 95% interval.
    pub runs: Vec<Vec<[f64; 4]>>,
}

pub(crate) fn calibrate(trials: &[Trial], horizon: usize) -> Calibration {
    // A flat series that stays so says nothing about the size of errors.
    let trials = || trials.iter().filter(|trial| !trial.scaling.is_flat);
    let errors = trials().flat_map(|trial| {
        trial.forecasts.iter().map(|forecast| {
            let belief = forecast.beliefs[0];
            let std = (belief.latent_variance + belief.noise_variance).sqrt();
            (forecast.lead, (trial.scaling.apply(forecast.actual) - belief.centre()) / std)
        })
    });
    let rows = trials().map(|trial| trial.rows as f64).sum();
    Calibration::measure(&Vec::from_iter(errors), horizon, rows, trials().count() as f64)
}

/// How a forecast and the last season's did. MASE is the error over the last season's within the series' history.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scores {
    pub forecasts: u64,
    pub series: u64,
    /// The longest, in steps.
    pub lead: f64,
    pub rmse: f64,
    pub mae: f64,
    pub r2: Option<f64>,
    pub nlpd: f64,
    pub coverage: f64,
    pub interval_score: f64,
    pub mase: Option<f64>,
    pub last_season_rmse: f64,
    pub last_season_mae: f64,
    pub last_season_mase: Option<f64>,
}

impl Scores {
    /// Of all the forecasts, and then of those in each band of the lead.
    pub(crate) fn by_lead(trials: &[Trial], calibration: &Calibration, horizon: usize) -> Vec<Self> {
        let width = horizon.div_ceil(BANDS) as f64;
        let band = |band: usize| [band as f64 * width + 0.5, (band + 1) as f64 * width + 0.5];
        [[0.0, f64::INFINITY]]
            .into_iter()
            .chain((0..BANDS).map(band))
            .filter_map(|leads| Self::new(trials, calibration, leads))
            .collect()
    }

    fn new(trials: &[Trial], calibration: &Calibration, [from, to]: [f64; 2]) -> Option<Self> {
        let rows = trials.iter().flat_map(|trial| {
            let within = trial.forecasts.iter().filter(|forecast| (from..to).contains(&forecast.lead));
            within.map(|forecast| (forecast, trial.outcomes(forecast, calibration), trial.scale))
        });
        let rows: Vec<_> = rows.collect();
        let each = |value: fn(&Forecast, &Outcomes) -> f64| rows.iter().map(move |row| value(row.0, &row.1));
        let [ours, theirs]: [fn(&Forecast, &Outcomes) -> f64; 2] = [
            |row, outcomes| (row.actual - outcomes.mean()).abs(),
            |row, _| (row.actual - row.last_season).abs(),
        ];
        let scaled = |error| {
            let ratios =
                || each(error).zip(&rows).filter(|(_, row)| row.2 > 0.0).map(|(error, row)| error / row.2);
            ratios().next().map(|_| mean(ratios()))
        };
        let (rmse, centre) = (root_mean_square(each(ours)), mean(each(|row, _| row.actual)));
        let spread = root_mean_square(each(|row, _| row.actual).map(|actual| actual - centre));
        Some(Self {
            forecasts: rows.len() as u64,
            series: trials.len() as u64,
            lead: each(|row, _| row.lead).reduce(f64::max)?,
            rmse,
            mae: mean(each(ours)),
            r2: (spread > 1e-12 * centre.abs()).then(|| 1.0 - (rmse / spread).powi(2)),
            nlpd: mean(each(|row, outcomes| {
                let std = outcomes.std(false);
                std.ln() + 0.5 * (((row.actual - outcomes.mean()) / std).powi(2) + TAU.ln())
            })),
            coverage: mean(each(|row, outcomes| {
                let [lower, upper] = outcomes.interval(REACH, false);
                f64::from((lower..=upper).contains(&row.actual))
            })),
            interval_score: mean(each(|row, outcomes| {
                let [lower, upper] = outcomes.interval(REACH, false);
                upper - lower + 2.0 / (1.0 - LEVEL) * (lower - row.actual).max(row.actual - upper).max(0.0)
            })),
            mase: scaled(ours),
            last_season_rmse: root_mean_square(each(theirs)),
            last_season_mae: mean(each(theirs)),
            last_season_mase: scaled(theirs),
        })
    }
}
