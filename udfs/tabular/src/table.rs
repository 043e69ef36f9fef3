//! Rows of numbers, as the global part reads them.

/// One number a column, row after row. NaN is a missing value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table {
    pub rows: usize,
    pub width: usize,
    pub cells: Vec<f64>,
}

impl Table {
    pub const PACKED_MISSING: f64 = 1e300;

    pub fn new(width: usize) -> Self {
        Self { rows: 0, width, cells: Vec::new() }
    }

    /// From cells that must be finite, in which [`Self::PACKED_MISSING`] or more is a missing value.
    pub fn unpack(rows: usize, width: usize, cells: impl IntoIterator<Item = f64>) -> Self {
        let cells = cells.into_iter().map(|cell| if cell < Self::PACKED_MISSING { cell } else { f64::NAN });
        Self { rows, width, cells: cells.collect() }
    }

    pub fn into_packed(self) -> Vec<f64> {
        self.cells.into_iter().map(|cell| if cell.is_nan() { Self::PACKED_MISSING } else { cell }).collect()
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = f64>) {
        self.cells.extend(row);
        self.rows += 1;
    }

    pub fn row(&self, row: usize) -> &[f64] {
        &self.cells[row * self.width..][..self.width]
    }

    pub fn each_row(&self) -> impl Iterator<Item = &[f64]> + Clone {
        (0..self.rows).map(|row| self.row(row))
    }

    pub fn column(&self, column: usize) -> impl Iterator<Item = f64> + Clone {
        self.cells.iter().skip(column).step_by(self.width).copied()
    }

    /// The column's values that are present, in rising order.
    pub fn sorted(&self, column: usize) -> Vec<f64> {
        let mut values: Vec<f64> = self.column(column).filter(|value| !value.is_nan()).collect();
        values.sort_unstable_by(f64::total_cmp);
        values
    }

    pub fn select(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let mut chosen = Self::new(self.width);
        rows.into_iter().for_each(|row| chosen.push(self.row(row).iter().copied()));
        chosen
    }
}

/// Of no values, it is zero.
pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

pub fn root_mean_square(values: impl IntoIterator<Item = f64>) -> f64 {
    mean(values.into_iter().map(|value| value * value)).sqrt()
}

/// The one of `sorted`, which is not empty, that has `share` of the others below it.
pub fn quantile(sorted: &[f64], share: f64) -> f64 {
    sorted[(share * (sorted.len() - 1) as f64).round() as usize]
}

/// The means of up to `most` equal runs of the sorted values, which stand for them as equally likely ones.
pub fn run_means(mut values: Vec<f64>, most: usize) -> Vec<f64> {
    values.sort_unstable_by(f64::total_cmp);
    let runs = most.min(values.len());
    let edge = |run: usize| run * values.len() / runs;
    (0..runs).map(|run| mean(values[edge(run)..edge(run + 1)].iter().copied())).collect()
}

/// As many rows' numbers as there are `weights`, each as often as its share of them, to within one.
pub fn resampled(weights: &[f64]) -> Vec<usize> {
    let (usual, mut total, mut rows) = (mean(weights.iter().copied()), 0.0, Vec::new());
    for (row, weight) in weights.iter().enumerate() {
        total += weight / usual;
        rows.resize(rows.len().max(total.round() as usize), row);
    }
    rows
}
