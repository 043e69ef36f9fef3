//! Held-out rows in which one feature after another is taken from other rows, and so says nothing of the target.

use dgp_explain::shuffled;
use dgp_tabular::Table;

use super::Encoder;

/// A row of a small table is tried up to this many times.
const MOST_REPEATS: usize = 5;
/// About how many predictions importance may cost, of how many numbers in all.
const PREDICTIONS: usize = 6144;
const MOST_NUMBERS: usize = 1 << 19;
const FEWEST_TRIES: usize = 32;
const MOST_TRIES: usize = 1024;

pub(crate) struct Shuffles<'a> {
    encoder: &'a Encoder,
    /// For each try, the number of its held-out row. Those of one row come together.
    pub(crate) rows: Vec<usize>,
    tried: Table,
    donors: Table,
}

impl<'a> Shuffles<'a> {
    /// How many tries each of so many `features` can have, if a prediction takes `numbers`.
    pub(crate) fn affordable(features: usize, numbers: usize) -> usize {
        (PREDICTIONS.min(MOST_NUMBERS / numbers.max(1)) / features.max(1)).clamp(FEWEST_TRIES, MOST_TRIES)
    }

    /// Up to so many `tries` on the first of the `held` rows. `donors` is not empty, unless `held` is.
    pub(crate) fn new(encoder: &'a Encoder, held: &Table, donors: &Table, tries: usize, seed: usize) -> Self {
        let repeats = (tries / held.rows.max(1)).clamp(1, MOST_REPEATS);
        let rows = Vec::from_iter((0..repeats * held.rows.min(tries)).map(|number| number / repeats));
        let donors = donors.select(shuffled(donors.rows, seed).into_iter().cycle().take(rows.len()));
        Self { encoder, tried: held.select(rows.iter().copied()), rows, donors }
    }

    /// The values of each try.
    pub(crate) fn of(&self, feature: usize) -> Table {
        self.encoder.with_feature(&self.tried, feature, self.donors.column(feature))
    }
}
