//! Learns what a table's series share from a *study* of some of them: the calendar, the transform, the hyperparameters
//! that each starts from, whether trends go on, and the error bars.

use std::time::Instant;

use dgp_math::Error;
use dgp_math::internal::normal_cdf;
use dgp_tabular::{mean, quantile, root_mean_square};

use crate::backtest::{Exhibit, Scores, Trial, calibrate, cut};
use crate::calendar::{Calendar, Step};
use crate::calibration::Quantiles;
use crate::covariance::Lags;
use crate::detect::Hints;
use crate::history::History;
use crate::inputs::Input;
use crate::kernel::{Kernel, MOST_SEASONS, NOISE};
use crate::likelihood::Totals;
use crate::model::{Budget, Member, Model, Stranger, TOLERANCE, each};
use crate::placed::{Frame, Placed};
use crate::scaling::{Norms, Power};
use crate::search::{Found, Prior};
use crate::shapes::shapes;
use crate::window::Window;

/// The most series, and the most pairs of rows within them, that the shared hyperparameters are fitted to.
const MOST_POOLED: [usize; 2] = [96, 4_000_000];
/// The same for the backtests.
const MOST_TRIED: [usize; 2] = [512, 20_000_000];
/// However long they are, so many series take part.
const FEWEST_SERIES: usize = 8;
/// The backtests make about this many forecasts at most.
const MOST_FORECASTS: usize = 40_000;
const MOST_EXHIBITS: usize = 3;
/// If this share of the series were never negative, those will stay so.
const NEARLY_ALL: f64 = 0.9;
/// The deviation, over the level, that is assumed where no series shows one.
const USUAL_VARIATION: f64 = 0.1;
/// What one member alone must gain over both, as a share of the error.
const UNEVEN_MARGIN: f64 = 0.5;
/// In nats, for the searches that only compare transforms.
const ROUGH_TOLERANCE: f64 = 0.3;
/// In steps.
const LONG_SEASON: f64 = 48.0;

/// What is asked, and what is known of the whole table.
#[derive(Clone, Debug)]
pub struct Brief {
    pub hints: Hints,
    /// Each input's column among the values, and whether it is a category.
    pub inputs: Vec<(usize, bool)>,
    pub power: Option<Power>,
    pub horizon: Option<usize>,
    pub iterations: u64,
    pub series: u64,
}

/// Sums the likelihood of several series.
pub type Pool<'a> = &'a (dyn Fn(&[Window], &Kernel) -> Result<Totals, Error> + Sync);

/// One evaluation of the shared likelihood.
pub struct Evaluation {
    pub stage: String,
    pub totals: Totals,
    pub seconds: f64,
}

pub struct Learned {
    pub model: Model,
    /// Of all the backtests, then by bands of the lead. It is empty if no series is long enough for one.
    pub scores: Vec<Scores>,
    pub exhibits: Vec<Exhibit>,
    pub evaluations: Vec<Evaluation>,
    pub converged: bool,
    /// The deviations of a usual series and of its noise, in the target's units.
    pub deviations: [f64; 2],
}

/// A series of the study.
struct Studied<'a> {
    placed: Placed<'a>,
    /// The slots that are fitted before the backtests.
    early: Vec<usize>,
}

struct Learner<'a> {
    brief: &'a Brief,
    pool: Pool<'a>,
    study: Vec<Studied<'a>>,
    prior: Prior,
}

/// The result of one search for shared hyperparameters.
struct Fit {
    kernel: Kernel,
    found: Found,
    evaluations: Vec<Evaluation>,
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.filter(|value| *value > 0.0).collect();
    values.sort_unstable_by(f64::total_cmp);
    (!values.is_empty()).then(|| quantile(&values, 0.5))
}

impl<'a> Learner<'a> {
    /// The first of the study's series, up to so many series and pairs of rows.
    fn first(&self, [series, pairs]: [usize; 2]) -> &[Studied<'a>] {
        let mut total = 0;
        let has_room = |one: &&Studied| {
            total += one.early.len().pow(2);
            total <= pairs
        };
        &self.study[..self
            .study
            .iter()
            .take(series)
            .take_while(has_room)
            .count()
            .max(FEWEST_SERIES)
            .min(self.study.len())]
    }

    fn norms(&self, power: Power) -> Norms {
        let never_negative =
            mean(self.study.iter().map(|one| f64::from(one.placed.least >= 0.0))) >= NEARLY_ALL;
        let rough = Norms { power, never_negative, variation: USUAL_VARIATION, least_level: 0.0 };
        let scalings: Vec<_> = self.study.iter().map(|one| one.placed.scaling(rough, &one.early)).collect();
        let least =
            scalings.iter().map(|scaling| scaling.level).filter(|level| *level > 0.0).reduce(f64::min);
        Norms {
            variation: median(scalings.iter().map(|scaling| scaling.variation)).unwrap_or(USUAL_VARIATION),
            least_level: least.unwrap_or(1.0),
            ..rough
        }
    }

    fn powers(&self) -> Vec<Power> {
        let targets = self.study.iter().flat_map(|one| one.placed.targets(&one.early));
        match self.brief.power {
            Some(power) => vec![power],
            None if self.brief.iterations == 0 || !self.norms(Power::None).never_negative => {
                vec![Power::None]
            }
            // The likelihood would take a lump of zeros for a very narrow spread.
            None if mean(targets.map(|target| f64::from(target == 0.0))) > 0.05 => {
                vec![Power::None, Power::Sqrt]
            }
            None => vec![Power::None, Power::Sqrt, Power::Log],
        }
    }

    /// The windows of the series that are not flat, and the logarithm of their transforms' Jacobian.
    fn windows(
        &self,
        some: &[Studied],
        norms: Norms,
        slots: impl Fn(&Studied) -> Vec<usize>,
    ) -> (Vec<Window>, f64) {
        let (mut windows, mut log_jacobian) = (Vec::new(), 0.0);
        for one in some {
            let slots = slots(one);
            let scaling = one.placed.scaling(norms, &slots);
            if !scaling.is_flat && slots.len() > 2 {
                let means = slots.iter().map(|&slot| mean(one.placed.targets_of(slot)));
                log_jacobian += scaling.log_jacobian(&Vec::from_iter(means));
                windows.push(one.placed.window(&slots, &scaling));
            }
        }
        (windows, log_jacobian)
    }

    fn search(&self, stage: &str, norms: Norms, start: Kernel, tolerance: f64) -> Result<Fit, Error> {
        let (windows, log_jacobian) = self.windows(self.first(MOST_POOLED), norms, |one| one.early.clone());
        // One series is summed where it is held.
        let (lags, mut evaluations) = ((windows.len() == 1).then(|| Lags::within(&windows[0])), Vec::new());
        let likelihood = |logs: &[f64]| {
            let (kernel, began) = (start.with_logs(logs), Instant::now());
            let totals = match &lags {
                Some(lags) => Totals::with_lags(&windows[0], lags, &kernel),
                None if windows.is_empty() => Totals::of(
                    &Window { inputs: vec![Vec::new(); kernel.categories.len()], ..Window::default() },
                    &kernel,
                )?,
                None => (self.pool)(&windows, &kernel)?,
            };
            evaluations.push(Evaluation {
                stage: stage.into(),
                totals: totals.clone(),
                seconds: began.elapsed().as_secs_f64(),
            });
            Ok(totals)
        };
        let limits = (self.brief.iterations, tolerance * (windows.len() as f64).max(1.0).powf(0.75));
        let mut found = self.prior.search(&start.logs, limits, likelihood)?;
        found.value += log_jacobian;
        Ok(Fit { kernel: start.with_logs(&found.logs), found, evaluations })
    }

    fn stranger(&self, norms: Norms) -> Stranger {
        let latest = |one: &'_ Studied| one.placed.targets(&one.placed.thinned(one.placed.len(), 64));
        let mut targets: Vec<f64> = self.study.iter().flat_map(latest).collect();
        targets.sort_unstable_by(f64::total_cmp);
        let centre = mean(targets.iter().copied());
        let spread = root_mean_square(targets.iter().map(|target| target - centre));
        // A few series do not show how far the next may lie.
        let unseen = centre.abs().max(norms.least_level) / self.study.len() as f64;
        let std = spread.hypot(unseen);
        let at = |normal: f64| (quantile(&targets, normal_cdf(normal)) - centre + normal * unseen) / std;
        Stranger {
            mean: centre,
            std,
            floor: norms.never_negative.then_some(0.0),
            quantiles: Quantiles::new(at),
        }
    }
}

/// A few series can each afford a large GP.
fn budget(series: u64, step: Step) -> Budget {
    match series {
        0..=8 if matches!(step, Step::Seconds(_)) => Budget { fitted: 512, forecast: 1500 },
        // Seven years of days, in which most dates have come back to their weekday.
        0..=8 => Budget { fitted: 512, forecast: 2600 },
        9..=1000 => Budget { fitted: 256, forecast: 1100 },
        _ => Budget { fitted: 128, forecast: 750 },
    }
}

/// The weights of the line and of the fading trend. They are even, unless the backtests clearly say otherwise.
fn weigh_members(trials: &[Trial]) -> [f64; 2] {
    let loss = |&line: &f64| {
        let losses = trials.iter().filter_map(|trial| trial.loss(&[line, 1.0 - line]));
        (mean(losses.map(|loss| (loss + 1e-9).ln())) + UNEVEN_MARGIN * (2.0 * line - 1.0).powi(2), line)
    };
    let line = [0.5, 0.75, 0.25, 1.0, 0.0]
        .iter()
        .map(loss)
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map_or(0.5, |(_, line)| line);
    [line, 1.0 - line]
}

/// `study` holds at least one series, in an order that has nothing to do with their values.
pub fn learn(study: &[History], brief: &Brief, pool: Pool) -> Result<Learned, Error> {
    let calendar = Calendar::detect(study, &brief.hints)?;
    let inputs: Vec<Input> = brief
        .inputs
        .iter()
        .map(|&(column, is_category)| Input::measure(study, column, is_category))
        .collect();
    let (frame, budget) =
        (Frame { calendar: &calendar, inputs: &inputs }, budget(brief.series, calendar.step));
    let horizon = brief.horizon.unwrap_or_else(|| calendar.usual_horizon());
    let studied = |history| {
        let placed = Placed::new(frame, history);
        Studied { early: placed.fitted(cut(placed.len(), horizon), budget.fitted), placed }
    };
    let study: Vec<Studied> = study.iter().map(studied).collect();
    let span = |one: &Studied| {
        (one.placed.positions[one.early[one.early.len() - 1]] - one.placed.positions[one.early[0]]) as f64
    };
    let span = median(study.iter().map(span)).unwrap_or(0.0).max(4.0 * calendar.stride());
    let (mut periods, categories) = (frame.periods(), frame.categories());
    // A long season has sharp features too, such as Christmas, which would not let one term be smooth.
    let longest = periods.iter().copied().fold(0.0, f64::max);
    periods.extend(
        (periods.len() < MOST_SEASONS && longest >= LONG_SEASON * f64::from(calendar.ticks))
            .then_some(longest),
    );
    let prior = Prior::usual(f64::from(calendar.ticks), span, &periods, categories.len());
    let start = Kernel {
        periods,
        shapes: Vec::new(),
        line: Some(span / 12f64.sqrt()),
        categories,
        logs: prior.means.clone(),
    };
    let learner = Learner { brief, pool, study, prior };

    let powers = learner.powers();
    let mut fits = each(&powers, |power| {
        learner.search(
            &format!("transform {power:?}").to_lowercase(),
            learner.norms(*power),
            start.clone(),
            ROUGH_TOLERANCE,
        )
    })?;
    let best = (0..fits.len())
        .rev()
        .max_by(|&a, &b| fits[a].found.value.total_cmp(&fits[b].found.value))
        .unwrap_or(0);
    let (norms, unshaped, tried) =
        (learner.norms(powers[best]), fits[best].kernel.clone(), learner.first(MOST_TRIED));
    let shapes_of =
        |slots: &dyn Fn(&Studied) -> Vec<usize>| match brief.series > 1 && !unshaped.periods.is_empty() {
            true => shapes(&unshaped, &learner.windows(tried, norms, slots).0),
            false => Ok(Vec::new()),
        };
    let with_line = Kernel { shapes: shapes_of(&|one| one.early.clone())?, ..unshaped.clone() };
    let starts = [("line", with_line.clone()), ("fading trend", Kernel { line: None, ..with_line })];
    let shared = each(&starts, |(stage, start)| learner.search(stage, norms, start.clone(), TOLERANCE))?;
    let member = |fit: &Fit| Member {
        kernel: fit.kernel.clone(),
        weight: 0.5,
        prior: if brief.series > 1 { Prior::around(&fit.kernel.logs) } else { learner.prior.clone() },
    };
    let mut model = Model {
        calendar: calendar.clone(),
        inputs: inputs.clone(),
        horizon,
        norms,
        members: shared.iter().map(member).collect(),
        budget,
        is_one_series: brief.series == 1,
        // One series has just been fitted to the very rows before its backtests.
        iterations: if brief.series > 1 { brief.iterations } else { 0 },
        calibration: calibrate(&[], horizon),
        stranger: learner.stranger(norms),
    };

    let origins = (MOST_FORECASTS / (tried.len() * horizon)).max(4);
    let mut trials: Vec<Trial> =
        each(tried, |one| Trial::run(&model, &one.placed, origins))?.into_iter().flatten().collect();
    let weights = weigh_members(&trials);
    trials.iter_mut().for_each(|trial| trial.mix(&weights));
    let shapes = shapes_of(&|one| one.placed.fitted(one.placed.len(), budget.fitted))?;
    for (member, weight) in model.members.iter_mut().zip(weights) {
        (member.weight, member.kernel.shapes) = (weight, shapes.clone());
    }
    model.members.retain(|member| member.weight > 0.0);
    (model.calibration, model.iterations) = (calibrate(&trials, horizon), brief.iterations);

    let converged = shared.iter().all(|fit| fit.found.converged);
    fits.extend(shared);
    let units = learner
        .study
        .iter()
        .map(|one| one.placed.scaling(norms, &one.early))
        .map(|scaling| scaling.invert(0.5) - scaling.invert(-0.5));
    let unit = median(units).unwrap_or(0.0);
    Ok(Learned {
        scores: Scores::by_lead(&trials, &model.calibration, horizon),
        exhibits: trials.iter().take(MOST_EXHIBITS).map(|trial| trial.exhibit(&model.calibration)).collect(),
        evaluations: fits.into_iter().flat_map(|fit| fit.evaluations).collect(),
        converged,
        deviations: [unit, unit * model.members[0].kernel.variance(NOISE).sqrt()],
        model,
    })
}
