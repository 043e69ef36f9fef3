//! A series on the calendar's grid. Rows with one position are replicates, and a GP takes their mean.

use dgp_tabular::mean;

use crate::calendar::{Calendar, Step};
use crate::history::History;
use crate::inputs::Input;
use crate::scaling::{Norms, Scaling};
use crate::screen::wild_rows;
use crate::window::{Window, thinned};

/// What places a series' rows and reads their inputs.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    pub(crate) calendar: &'a Calendar,
    pub(crate) inputs: &'a [Input],
}

impl Frame<'_> {
    pub(crate) fn periods(self) -> Vec<f64> {
        self.calendar.seasons.iter().map(|(_, period)| *period).collect()
    }

    /// What a column does often depends on the hour and the day, so those join any others.
    fn clock_inputs(self, position: i64) -> impl Iterator<Item = f64> {
        self.calendar.clock_inputs(position).filter(|_| !self.inputs.is_empty()).into_iter().flatten()
    }

    pub(crate) fn categories(self) -> Vec<bool> {
        self.inputs
            .iter()
            .map(|input| input.scale.is_none())
            .chain(self.clock_inputs(0).map(|_| false))
            .collect()
    }

    /// Rows without targets. `input` gives the value of an input in a row.
    pub(crate) fn rows(self, positions: Vec<i64>, input: impl Fn(&Input, usize) -> f64) -> Window {
        let mut inputs = vec![Vec::new(); self.categories().len()];
        for (row, position) in positions.iter().enumerate() {
            let values = self.inputs.iter().map(|own| input(own, row)).chain(self.clock_inputs(*position));
            inputs.iter_mut().zip(values).for_each(|(column, value)| column.push(value));
        }
        Window { y: vec![0.0; positions.len()], positions, inputs }
    }
}

pub(crate) struct Placed<'a> {
    pub(crate) frame: Frame<'a>,
    pub(crate) history: &'a History,
    /// Distinct and rising. A *slot* is a place in this list.
    pub(crate) positions: Vec<i64>,
    /// The history's rows by position, and where each slot's begin.
    order: Vec<u32>,
    starts: Vec<u32>,
    /// The rows that are left out.
    pub(crate) wild: Vec<usize>,
    pub(crate) least: f64,
}

impl<'a> Placed<'a> {
    pub(crate) fn new(frame: Frame<'a>, history: &'a History) -> Self {
        let mut rows = Vec::from_iter(
            (0..history.len()).map(|row| (frame.calendar.position(history.time(row)), row as u32)),
        );
        // The wall clock can go back.
        rows.sort_unstable();
        let (all, targets): (Vec<i64>, Vec<f64>) =
            rows.iter().map(|&(at, row)| (at, history.target(row as usize))).unzip();
        let wild = wild_rows(&all, &targets, &frame.periods());
        let (mut positions, mut order, mut starts, mut least) =
            (Vec::new(), Vec::new(), Vec::new(), f64::INFINITY);
        for (at, &(position, row)) in
            rows.iter().enumerate().filter(|(at, _)| wild.binary_search(at).is_err())
        {
            if positions.last() != Some(&position) {
                positions.push(position);
                starts.push(order.len() as u32);
            }
            order.push(row);
            least = least.min(targets[at]);
        }
        starts.push(order.len() as u32);
        Self {
            frame,
            history,
            positions,
            order,
            starts,
            wild: wild.iter().map(|&at| rows[at].1 as usize).collect(),
            least,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.positions.len()
    }

    pub(crate) fn rows_of(&self, slot: usize) -> impl Iterator<Item = usize> + Clone {
        self.order[self.starts[slot] as usize..self.starts[slot + 1] as usize].iter().map(|row| *row as usize)
    }

    pub(crate) fn targets_of(&self, slot: usize) -> impl Iterator<Item = f64> + Clone {
        self.rows_of(slot).map(|row| self.history.target(row))
    }

    pub(crate) fn targets(&self, slots: &[usize]) -> Vec<f64> {
        slots.iter().flat_map(|&slot| self.targets_of(slot)).collect()
    }

    /// How many rows share a step with an earlier one. The hour that the clock shows twice does not count, nor do
    /// irregular times that are merely close.
    pub(crate) fn repeats(&self) -> usize {
        let Calendar { step, ticks, .. } = *self.frame.calendar;
        let is_repeat = |gap: f64| match step {
            Step::Seconds(_) | Step::Units(_) if ticks > 1 => gap == 0.0,
            Step::Seconds(step) => gap < step,
            _ => true,
        };
        let gaps = (0..self.len()).flat_map(|slot| self.rows_of(slot).zip(self.rows_of(slot).skip(1)));
        gaps.filter(|&(a, b)| is_repeat(self.history.time(b) - self.history.time(a))).count()
    }

    /// About `budget` of the slots before `end`.
    pub(crate) fn thinned(&self, end: usize, budget: usize) -> Vec<usize> {
        thinned(&self.positions[..end], &self.frame.periods(), budget)
    }

    /// The slots before `end` that hyperparameters are fitted to. Twice as many regular ones cost no more.
    pub(crate) fn fitted(&self, end: usize, budget: usize) -> Vec<usize> {
        let more = self.thinned(end, 2 * budget);
        let positions = more.iter().map(|&slot| self.positions[slot]).collect();
        let is_regular =
            self.frame.inputs.is_empty() && Window { positions, ..Window::default() }.is_regular();
        if is_regular { more } else { self.thinned(end, budget) }
    }

    pub(crate) fn scaling(&self, norms: Norms, slots: &[usize]) -> Scaling {
        Scaling::new(norms, self.least, &self.targets(slots))
    }

    pub(crate) fn window(&self, slots: &[usize], scaling: &Scaling) -> Window {
        let input = |input: &Input, at: usize| {
            let values = self.rows_of(slots[at]).map(|row| input.read(self.history.values(row)));
            let mut present = values.filter(|value| !value.is_nan());
            match present.clone().next() {
                Some(_) if input.scale.is_some() => mean(present),
                Some(first) if present.all(|level| level == first) => first,
                _ => f64::NAN,
            }
        };
        let y = slots
            .iter()
            .map(|&slot| mean(self.targets_of(slot).map(|target| scaling.apply(target))))
            .collect();
        Window { y, ..self.frame.rows(slots.iter().map(|&slot| self.positions[slot]).collect(), input) }
    }

    /// The variance of a row about the mean of its replicates.
    pub(crate) fn scatter(&self, slots: &[usize], scaling: &Scaling) -> f64 {
        let squares = |&slot: &usize| {
            let values = self.targets_of(slot).map(|target| scaling.apply(target));
            let centre = mean(values.clone());
            values.map(move |value| (value - centre).powi(2))
        };
        mean(slots.iter().flat_map(squares))
    }
}
