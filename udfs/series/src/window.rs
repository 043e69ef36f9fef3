//! The rows of a series that one GP takes.

use dgp_math::{Error, Expert};

/// Rows in the order of time, with standardised targets and inputs.
#[derive(Clone, Debug, Default)]
pub struct Window {
    pub(crate) positions: Vec<i64>,
    pub(crate) y: Vec<f64>,
    /// Input by input. NaN is a missing value.
    pub(crate) inputs: Vec<Vec<f64>>,
}

/// Stands for a missing input in a packed expert, which takes no NaN.
const MISSING: f64 = 1e300;

impl Window {
    pub fn len(&self) -> usize {
        self.positions.len()
    }

    pub fn is_empty(&self) -> bool {
        self.positions.is_empty()
    }

    pub(crate) fn select(&self, rows: &[usize]) -> Self {
        let pick = |values: &Vec<f64>| rows.iter().map(|&row| values[row]).collect();
        Self {
            positions: rows.iter().map(|&row| self.positions[row]).collect(),
            y: pick(&self.y),
            inputs: self.inputs.iter().map(pick).collect(),
        }
    }

    /// Whether a kernel of the lag alone has a Toeplitz matrix on it.
    pub(crate) fn is_regular(&self) -> bool {
        self.inputs.is_empty()
            && self.positions.windows(3).all(|three| three[1] - three[0] == three[2] - three[1])
    }

    /// Each point is the row's position, then its inputs.
    pub fn to_expert(&self) -> Result<Expert, Error> {
        let point = |row: usize| {
            let inputs = self
                .inputs
                .iter()
                .map(move |values| if values[row].is_nan() { MISSING } else { values[row] });
            [self.positions[row] as f64].into_iter().chain(inputs)
        };
        Expert::new(1 + self.inputs.len(), (0..self.len()).flat_map(point).collect(), self.y.clone())
    }

    pub fn from_expert(expert: &Expert) -> Result<Self, Error> {
        let column = |dim: usize| expert.x().iter().skip(dim).step_by(expert.dims().max(1)).copied();
        if expert.dims() == 0 || column(0).any(|position| position.fract() != 0.0 || position.abs() > 1e17) {
            return Err(Error::Invalid("the first input of a series must be a whole number of ticks".into()));
        }
        let input = |dim| column(dim).map(|value| if value >= MISSING { f64::NAN } else { value }).collect();
        let unsorted = Self {
            positions: column(0).map(|position| position as i64).collect(),
            y: expert.y().to_vec(),
            inputs: (1..expert.dims()).map(input).collect(),
        };
        let mut order = Vec::from_iter(0..unsorted.len());
        order.sort_by_key(|&row| unsorted.positions[row]);
        Ok(unsorted.select(&order))
    }
}

/// How many cycles of a season a window should reach back.
const CYCLES: f64 = 3.0;

/// About `budget` of the rows at `positions`: the latest, and ever thinner ones behind them for each season that
/// those are too few to show.
pub(crate) fn thinned(positions: &[i64], periods: &[f64], budget: usize) -> Vec<usize> {
    let Some(&last) = positions.last() else { return Vec::new() };
    let start_of = |reach: f64| positions.partition_point(|position| (last - position) as f64 >= reach);
    let mut starts: Vec<usize> = periods.iter().map(|period| start_of(CYCLES * period)).collect();
    starts.retain(|start| positions.len() - start > budget + budget / 8);
    starts.sort_unstable_by(|a, b| b.cmp(a));
    starts.dedup();
    let dense = if starts.is_empty() { budget } else { 2 * budget / (3 + starts.len()) };
    let mut end = positions.len().saturating_sub(dense);
    let mut rows = Vec::from_iter((end..positions.len()).rev());
    for &start in &starts {
        // A stride that divided a season would show only some of its phases.
        let least = (end.saturating_sub(start) * starts.len()).div_ceil(budget - dense).max(1);
        let is_odd = |stride: &usize| [2, 3, 5, 7].iter().all(|factor| !stride.is_multiple_of(*factor));
        let stride = (least..).find(|stride| is_odd(stride) || least < 7 && stride % 7 != 0).unwrap_or(least);
        rows.extend((start..end).rev().step_by(stride));
        end = end.min(start);
    }
    rows.reverse();
    rows
}
