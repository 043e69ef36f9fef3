//! How far each end of an interval follows the row's deviation. Rare shocks, such as large claims, are often as
//! large in quiet rows as in noisy ones.

use dgp_tabular::{mean, quantile, root_mean_square};
use serde::{Deserialize, Serialize};

const FEWEST_ROWS: usize = 200;
const POWERS: [f64; 4] = [0.75, 0.5, 0.25, 0.0];
/// The shares of the rows, beyond which each tail is judged.
const SHARES: [f64; 3] = [0.025, 0.05, 0.1];
/// In standard errors, what a power other than one must gain.
const SIGNIFICANT: f64 = 2.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tails {
    /// The errors below the prediction, and those above, grow with these powers of the deviation.
    powers: [f64; 2],
    /// The held-out rows' deviations: a low one, the median and a high one. Outside those, errors follow in full.
    deviations: [f64; 3],
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_unstable_by(f64::total_cmp);
    values
}

impl Tails {
    /// From held-out errors with their deviations. None if both tails follow the deviation in full.
    pub(super) fn measure(rows: &[(f64, f64)]) -> Option<Self> {
        if rows.len() < FEWEST_ROWS {
            return None;
        }
        let all = sorted(rows.iter().map(|(_, std)| *std));
        let deviations = [0.005, 0.5, 0.995].map(|share| quantile(&all, share));
        let best_power = |sign: f64| {
            let in_full = pinball_losses(rows, sign, Self { powers: [1.0; 2], deviations });
            let gain = |power: f64| {
                let losses = pinball_losses(rows, sign, Self { powers: [power; 2], deviations });
                let gains = || in_full.iter().zip(&losses).map(|(old, new)| old - new);
                let doubt = root_mean_square(gains()) / (rows.len() as f64).sqrt();
                Some((mean(gains()), power)).filter(|(gain, _)| *gain > SIGNIFICANT * doubt)
            };
            POWERS
                .into_iter()
                .filter_map(gain)
                .max_by(|a, b| a.0.total_cmp(&b.0))
                .map_or(1.0, |(_, power)| power)
        };
        let powers = [-1.0, 1.0].map(best_power);
        (powers != [1.0; 2]).then_some(Self { powers, deviations })
    }

    /// What multiplies `std` below the prediction, and above it.
    pub(super) fn stretch(&self, std: f64) -> [f64; 2] {
        let [low, median, high] = self.deviations;
        self.powers.map(|power| (std.clamp(low, high) / median).powf(power - 1.0))
    }
}

/// Each row's loss at the quantiles of the tail on the side of `sign`.
fn pinball_losses(rows: &[(f64, f64)], sign: f64, tails: Tails) -> Vec<f64> {
    let rows: Vec<_> = rows.iter().map(|&(error, std)| (sign * error, std * tails.stretch(std)[0])).collect();
    let scores = sorted(rows.iter().map(|(error, scale)| error / scale));
    let ends = SHARES.map(|share| (share, quantile(&scores, 1.0 - share)));
    let loss = |&(error, scale): &(f64, f64)| {
        let at_end = |&(share, end): &(f64, f64)| {
            let excess = error - end * scale;
            ((1.0 - share) * excess).max(-share * excess)
        };
        ends.iter().map(at_end).sum()
    };
    rows.iter().map(loss).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::calibration::normal_quantile;

    #[test]
    fn shocks_of_one_size_free_the_upper_end_and_normal_errors_free_neither() {
        let evenly = |row: i32, step: f64| (f64::from(row) * step).fract();
        let rows = |shock: f64| {
            let row = |row: i32| {
                let (std, normal) =
                    (0.5 + 2.0 * evenly(row, 0.618_034), normal_quantile(evenly(row, 0.414_214)));
                (if row % 7 == 0 { shock } else { 0.0 } + std * normal, std)
            };
            Vec::from_iter((1..2000).map(row))
        };
        assert!(Tails::measure(&rows(0.0)).is_none());
        let tails = Tails::measure(&rows(20.0)).unwrap();
        assert_eq!(tails.powers, [1.0, 0.0]);
        // Far from the data both ends still widen.
        assert_eq!(tails.stretch(10.0), tails.stretch(100.0));
    }
}
