//! All that a table's series share, and the fit of each one from that.

use dgp_math::Error;
use dgp_math::internal::map_on_threads;
use serde::{Deserialize, Serialize};

use crate::calendar::{Calendar, Step};
use crate::calibration::{Calibration, Quantiles};
use crate::covariance::Lags;
use crate::filter::{Belief, Hindsight};
use crate::history::History;
use crate::inputs::Input;
use crate::kernel::{Kernel, SCALES};
use crate::likelihood::Totals;
use crate::outcomes::Outcomes;
use crate::placed::{Frame, Placed};
use crate::scaling::{Norms, Power, Scaling};
use crate::search::Prior;
use crate::window::Window;

/// In nats, the least that a step of a search must gain.
pub(crate) const TOLERANCE: f64 = 0.1;
/// In rows.
const LEAST_MEMORY: f64 = 30.0;

/// How many of a series' rows its hyperparameters are fitted to, and how many it forecasts from.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Budget {
    pub(crate) fitted: usize,
    pub(crate) forecast: usize,
}

/// A kernel whose forecasts are averaged with the other members'. Each series' search starts from its hyperparameters.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Member {
    pub(crate) kernel: Kernel,
    pub(crate) prior: Prior,
    pub(crate) weight: f64,
}

/// The spread of the latest targets of all the series, for a row of none of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Stranger {
    pub(crate) mean: f64,
    pub(crate) std: f64,
    pub(crate) floor: Option<f64>,
    pub(crate) quantiles: Quantiles,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Model {
    pub calendar: Calendar,
    pub inputs: Vec<Input>,
    /// How many steps ahead the backtests looked.
    pub horizon: usize,
    pub(crate) norms: Norms,
    pub(crate) members: Vec<Member>,
    pub(crate) budget: Budget,
    pub(crate) is_one_series: bool,
    pub(crate) iterations: u64,
    pub(crate) calibration: Calibration,
    pub(crate) stranger: Stranger,
}

/// What the user should hear of some series.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Remarks {
    pub series: u64,
    /// The rows of the longest.
    pub most_rows: u64,
    /// Rows in the step of an earlier one.
    pub repeats: u64,
    pub dropped: u64,
    pub wild: u64,
    /// The wild target that is the largest in size.
    pub wildest: f64,
    pub unconverged: u64,
}

impl Remarks {
    pub fn merge(&mut self, other: &Self) {
        *self = Self {
            series: self.series + other.series,
            most_rows: self.most_rows.max(other.most_rows),
            repeats: self.repeats + other.repeats,
            dropped: self.dropped + other.dropped,
            wild: self.wild + other.wild,
            wildest: if (other.wildest.abs(), other.wildest) > (self.wildest.abs(), self.wildest) {
                other.wildest
            } else {
                self.wildest
            },
            unconverged: self.unconverged + other.unconverged,
        }
    }
}

/// What `work` makes of each item, on this thread's share of threads.
pub(crate) fn each<T: Sync, U: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<U, Error> + Sync,
) -> Result<Vec<U>, Error> {
    map_on_threads(items.len(), 1, |run| items[run].iter().map(&work).collect()).into_iter().collect()
}

impl Model {
    pub(crate) fn frame(&self) -> Frame<'_> {
        Frame { calendar: &self.calendar, inputs: &self.inputs }
    }

    pub fn power(&self) -> Power {
        self.norms.power
    }

    /// The weight of the members whose trend goes on as a line. In the others it fades.
    pub fn line_share(&self) -> f64 {
        self.members
            .iter()
            .filter(|member| member.kernel.line.is_some())
            .fold(0.0, |share, member| share + member.weight)
    }

    /// For each input, the length scale that the series share, in its deviations.
    pub fn length_scales(&self) -> Vec<f64> {
        self.members[0].kernel.logs[SCALES..][..self.inputs.len()].iter().map(|log| log.exp()).collect()
    }

    /// Refuses a stored model whose pieces do not fit each other, or rows of `width` values.
    pub fn check(&self, width: usize) -> Result<(), Error> {
        if self.members.is_empty()
            || self.budget.fitted.min(self.budget.forecast) < 8
            || self.inputs.iter().any(|input| input.column >= width)
        {
            return Err(Error::Invalid("its pieces do not fit each other".into()));
        }
        self.members.iter().try_for_each(|member| member.kernel.check(self.frame().categories().len()))
    }

    pub(crate) fn hindsight(&self) -> Hindsight {
        let Calendar { step, seasons, .. } = &self.calendar;
        let year = seasons.iter().position(|(name, _)| name == "year").filter(|_| *step == Step::Days(1));
        Hindsight { memory: (self.horizon as f64).max(LEAST_MEMORY), year: year.map(|season| 1 + season) }
    }

    /// Each member's kernel for a series, from all their `logs`. A flat series takes no shape from the others.
    pub(crate) fn kernels(&self, logs: &[f64], scaling: &Scaling) -> impl Iterator<Item = Kernel> {
        let (is_flat, count) = (scaling.is_flat, self.members[0].kernel.logs.len());
        self.members.iter().zip(logs.chunks_exact(count)).map(move |(member, logs)| {
            let mut kernel = member.kernel.with_logs(logs);
            kernel.shapes.retain(|_| !is_flat);
            kernel
        })
    }

    /// The logarithms of every member, and whether their searches converged.
    pub(crate) fn fit_window(&self, window: &Window, scaling: &Scaling) -> Result<(Vec<f64>, bool), Error> {
        let lags = Lags::within(window);
        let fit = |Member { kernel, prior, .. }: &Member| {
            if scaling.is_flat || window.len() < 3 || self.iterations == 0 {
                return Ok((kernel.logs.clone(), true));
            }
            let likelihood = |logs: &[f64]| Ok(Totals::with_lags(window, &lags, &kernel.with_logs(logs)));
            let found = prior.search(&kernel.logs, (self.iterations, TOLERANCE), likelihood)?;
            Ok((found.logs, found.converged))
        };
        let (logs, converged): (Vec<_>, Vec<_>) = self.each_member(&self.members, fit)?.into_iter().unzip();
        Ok((logs.concat(), !converged.contains(&false)))
    }

    /// Where there is one series, its members take the threads that others would.
    pub(crate) fn each_member<T: Sync, U: Send>(
        &self,
        items: &[T],
        work: impl Fn(&T) -> Result<U, Error> + Sync,
    ) -> Result<Vec<U>, Error> {
        if self.is_one_series { each(items, work) } else { items.iter().map(work).collect() }
    }

    /// Gives a series its own hyperparameters.
    pub fn fit(&self, history: &mut History) -> Result<Remarks, Error> {
        let placed = Placed::new(self.frame(), history);
        let slots = placed.fitted(placed.len(), self.budget.fitted);
        let scaling = placed.scaling(self.norms, &slots);
        let (fits, converged) = self.fit_window(&placed.window(&slots, &scaling), &scaling)?;
        let wild = placed.wild.iter().map(|&row| history.target(row));
        let remarks = Remarks {
            series: 1,
            most_rows: history.len() as u64,
            repeats: placed.repeats() as u64,
            dropped: history.dropped as u64,
            wild: placed.wild.len() as u64,
            wildest: wild.max_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap_or(0.0),
            unconverged: u64::from(!converged),
        };
        history.fits = fits;
        Ok(remarks)
    }

    /// For a row that has no time, or is of no known series.
    pub fn stranger(&self) -> Outcomes<'_> {
        let Stranger { mean, std, floor, quantiles } = &self.stranger;
        let belief = Belief { latent_variance: 1.0, ..Belief::default() };
        Outcomes::new(
            Scaling::linear(*mean, *std, floor.unwrap_or(f64::NEG_INFINITY)),
            quantiles,
            belief,
            1.0,
        )
    }
}
