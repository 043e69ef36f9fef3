//! Predicts one fitted series at any times.

use dgp_math::Error;

use crate::backtest::{last_season, seasonal_scale};
use crate::filter::{Belief, Filter};
use crate::history::History;
use crate::kernel::Kernel;
use crate::model::Model;
use crate::outcomes::Outcomes;
use crate::placed::Placed;
use crate::scaling::Scaling;
use crate::smoother::Smoother;

/// Inside the history a GP takes this many rows: in a series of up to the next constant's, and in a longer one.
const JUDGING_ROWS: [usize; 2] = [1024, 384];
const LONG_ROWS: usize = 32_768;
/// So many rows are predicted at once.
const BATCH_ROWS: usize = 256;

pub struct Prediction<'a> {
    pub outcomes: Outcomes<'a>,
    /// How many steps after the series' last row it is; 0 inside the history.
    pub lead: f64,
}

pub struct Predictor<'a> {
    model: &'a Model,
    placed: Placed<'a>,
    scaling: Scaling,
    scatter: f64,
    kernels: Vec<Kernel>,
    /// One a member, made when they are first needed.
    filters: Vec<Filter>,
    /// The same for the block of the history that was last needed, with its number.
    smoothers: (Option<usize>, Vec<Smoother>),
}

impl<'a> Predictor<'a> {
    pub fn new(model: &'a Model, history: &'a History) -> Result<Self, Error> {
        model.check(history.width)?;
        let placed = Placed::new(model.frame(), history);
        let slots = placed.fitted(placed.len(), model.budget.fitted);
        let scaling = placed.scaling(model.norms, &slots);
        let kernels: Vec<Kernel> = model.kernels(&history.fits, &scaling).collect();
        if kernels.len() != model.members.len() {
            return Err(Error::Invalid("a series lacks its hyperparameters".into()));
        }
        let scatter = placed.scatter(&slots, &scaling);
        Ok(Self {
            model,
            placed,
            scaling,
            scatter,
            kernels,
            filters: Vec::new(),
            smoothers: (None, Vec::new()),
        })
    }

    /// What repeating the last season forecasts for each of these later `times`, and that forecast's mean error within
    /// the history.
    pub fn last_season(&self, times: &[f64]) -> (Vec<f64>, f64) {
        let (placed, rows) = (&self.placed, self.placed.len());
        let repeated =
            times.iter().map(|&time| last_season(placed, self.model.calendar.position(time), rows));
        (repeated.collect(), seasonal_scale(placed, &placed.thinned(rows, self.model.budget.forecast)))
    }

    fn judging_rows(&self) -> usize {
        JUDGING_ROWS[usize::from(self.placed.len() > LONG_ROWS)]
    }

    /// None after the last row. A block is the middle half of the rows that judge it.
    fn block_of(&self, position: i64) -> Option<usize> {
        let slot = self.placed.positions.partition_point(|known| *known < position);
        let block_rows =
            if self.placed.len() <= self.judging_rows() { usize::MAX } else { self.judging_rows() / 2 };
        (slot < self.placed.len()).then_some(slot / block_rows)
    }

    fn prepare(&mut self, block: Option<usize>) -> Result<(), Error> {
        let (count, rows) = (self.placed.len(), self.judging_rows());
        match block {
            None if self.filters.is_empty() => {
                let window = self
                    .placed
                    .window(&self.placed.thinned(count, self.model.budget.forecast), &self.scaling);
                let filter =
                    |kernel: &Kernel| Filter::new(kernel.clone(), window.clone(), self.scaling.is_lumpy);
                self.filters = self.model.each_member(&self.kernels, filter)?;
            }
            Some(number) if self.smoothers.0 != block => {
                let first = (number * rows / 2).saturating_sub(rows / 4).min(count.saturating_sub(rows));
                let window =
                    self.placed.window(&Vec::from_iter(first..count.min(first + rows)), &self.scaling);
                let smoother = |kernel: &Kernel| Smoother::new(kernel.clone(), window.clone());
                self.smoothers = (block, self.model.each_member(&self.kernels, smoother)?);
            }
            _ => {}
        }
        Ok(())
    }

    /// Each query is a time with its values. It is quickest if the times rise.
    pub fn predict(&mut self, queries: &[(f64, &[f64])]) -> Result<Vec<Prediction<'a>>, Error> {
        let (model, last) = (self.model, self.placed.positions[self.placed.len() - 1]);
        let place = |&(time, values): &(f64, _)| {
            let position = model.calendar.position(time);
            (self.block_of(position), position, values)
        };
        let (placed, mut predictions) =
            (Vec::<(_, _, &[f64])>::from_iter(queries.iter().map(place)), Vec::new());
        for some in placed.chunk_by(|a, b| a.0 == b.0).flat_map(|run| run.chunks(BATCH_ROWS)) {
            self.prepare(some[0].0)?;
            let rows = model
                .frame()
                .rows(some.iter().map(|query| query.1).collect(), |input, row| input.read(some[row].2));
            let members: Vec<Vec<Belief>> = match some[0].0 {
                None => self.filters.iter().map(|filter| filter.forecast(&rows, model.hindsight())).collect(),
                Some(_) => self.smoothers.1.iter().map(|smoother| smoother.judge(&rows)).collect(),
            };
            predictions.extend(rows.positions.iter().enumerate().map(|(row, position)| {
                let weighed =
                    members.iter().zip(&model.members).map(|(beliefs, member)| (beliefs[row], member.weight));
                let belief = Belief::mixed(weighed).completed(self.scatter, self.placed.len());
                let lead = (position - last).max(0) as f64 / model.calendar.stride();
                let factor = if lead > 0.0 { model.calibration.factor(lead) } else { 1.0 };
                Prediction {
                    outcomes: Outcomes::new(self.scaling, &model.calibration.quantiles, belief, factor),
                    lead,
                }
            }));
        }
        Ok(predictions)
    }
}
