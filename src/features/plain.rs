//! Between rows of values and points. A plain model has no use for values itself, but is explained in them.

use dgp_tabular::Table;

use super::encoder::{Encoder, RARE};
use super::encoding::{Encoding, Feature};

/// One feature's inputs in a plain model's points.
struct Slot<'a> {
    feature: &'a Feature,
    start: usize,
    indicators: usize,
    /// For each level, its mean target, if that is an input.
    means: Vec<f64>,
    /// The input that marks a missing value.
    absence: Option<usize>,
}

impl Slot<'_> {
    fn write(&self, value: f64, point: &mut [f64]) {
        match self.feature.scale() {
            _ if value.is_nan() => self.absence.into_iter().for_each(|at| point[at] = 1.0),
            Some(scale) => point[self.start] = scale.standardise_measured(value),
            None if value < 0.0 => {}
            None => {
                let level = value as usize;
                if level < self.indicators {
                    point[self.start + level] = 1.0;
                }
                self.means
                    .get(level)
                    .into_iter()
                    .for_each(|mean| point[self.start + self.indicators] = *mean);
            }
        }
    }

    /// A stored point may be rounded, so the nearest level counts.
    fn read(&self, point: &[f64]) -> f64 {
        if self.absence.is_some_and(|at| point[at] > 0.5) {
            return f64::NAN;
        }
        if let Some(scale) = self.feature.scale() {
            return scale.measure_standardised(point[self.start]);
        }
        let by_mean = || {
            let own = *point.get(self.start + self.indicators).filter(|own| own.abs() > 1e-6)?;
            let gap = |level: &usize| (self.means[*level] - own).abs();
            (self.indicators..self.means.len()).min_by(|a, b| gap(a).total_cmp(&gap(b)))
        };
        let marked = point[self.start..][..self.indicators].iter().position(|input| *input > 0.5);
        marked.or_else(by_mean).map_or(RARE, |level| level as f64)
    }
}

impl Encoder {
    fn slots(&self) -> Vec<Slot<'_>> {
        let mut end = 0;
        let slot = |feature| {
            let start = end;
            end += Feature::dimensions(feature).len();
            let (indicators, means) = match &feature.encoding {
                Encoding::Category { indicators, means, .. } => {
                    let levels = feature.levels().into_iter().filter(|_| !means.is_empty());
                    (indicators.len(), levels.map(|level| means.get(level).copied().unwrap_or(0.0)).collect())
                }
                _ => (0, Vec::new()),
            };
            Slot { feature, start, indicators, means, absence: (feature.nulls > 0).then(|| end - 1) }
        };
        self.features.iter().map(slot).collect()
    }

    /// The points of some rows of values, one after another, in a model of either kind.
    pub(crate) fn inputs_at(&self, values: &Table) -> Vec<f64> {
        if let Some(inputs) = &self.inputs {
            return inputs.points(values);
        }
        let (slots, dims) = (self.slots(), self.dimensions().len());
        let mut x = vec![0.0; values.rows * dims];
        for (row, point) in values.each_row().zip(x.chunks_exact_mut(dims.max(1))) {
            slots.iter().zip(row).for_each(|(slot, &value)| slot.write(value, point));
        }
        x
    }

    /// The values of a plain model's points.
    pub(crate) fn values_at<'a>(&self, points: impl Iterator<Item = &'a [f64]>) -> Table {
        let (slots, mut values) = (self.slots(), Table::new(self.features.len()));
        points.for_each(|point| values.push(slots.iter().map(|slot| slot.read(point))));
        values
    }
}
