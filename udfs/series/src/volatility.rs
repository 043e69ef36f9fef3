//! How the size of a series' errors follows its seasons: small at night, say, and large around Christmas.

use dgp_tabular::mean;

const MOST_BINS: usize = 52;
/// In standard errors, how much of the parts' spread is put down to chance, beyond what is expected.
const SIGNIFICANT: f64 = 2.0;
const PRIOR_ROWS: f64 = 4.0;

/// For each season, its period and what multiplies the deviation in each part of it.
pub(crate) struct Volatility(Vec<(f64, Vec<f64>)>);

fn bin_of(position: i64, period: f64, bins: usize) -> usize {
    (((position as f64).rem_euclid(period) + 0.5) / period * bins as f64) as usize % bins
}

impl Volatility {
    /// From the sizes of standardised errors. A difference between parts is shrunk by what chance would make of it.
    pub(crate) fn measure(periods: &[f64], positions: &[i64], mut sizes: Vec<f64>) -> Self {
        let mut seasons: Vec<(f64, Vec<f64>)> = Vec::new();
        for (season, &period) in periods.iter().enumerate() {
            let usual = mean(sizes.iter().copied());
            if periods[..season].contains(&period) || usual <= 0.0 {
                continue;
            }
            let bins = (period.round() as usize).clamp(1, MOST_BINS);
            let (mut sums, mut counts) = (vec![0.0; bins], vec![0.0; bins]);
            for (position, size) in positions.iter().zip(&sizes) {
                sums[bin_of(*position, period, bins)] += size / usual - 1.0;
                counts[bin_of(*position, period, bins)] += 1.0;
            }
            let within = mean(sizes.iter().map(|size| (size / usual - 1.0).powi(2)));
            let filled = || sums.iter().zip(&counts).filter(|(_, count)| **count > 0.0);
            let by_chance = within * (1.0 + SIGNIFICANT * (2.0 / filled().count() as f64).sqrt());
            let between = mean(filled().map(|(sum, count)| (sum / count).powi(2) - by_chance / count));
            // Each part is mixed with so many usual rows.
            let prior_rows = if between > 0.0 { within / between + PRIOR_ROWS } else { f64::INFINITY };
            let factors =
                Vec::from_iter(sums.iter().zip(&counts).map(|(sum, count)| 1.0 + sum / (count + prior_rows)));
            positions
                .iter()
                .zip(&mut sizes)
                .for_each(|(position, size)| *size /= factors[bin_of(*position, period, bins)]);
            seasons.push((period, factors));
        }
        Self(seasons)
    }

    /// What multiplies the variance.
    pub(crate) fn at(&self, position: i64) -> f64 {
        self.0
            .iter()
            .map(|(period, factors)| factors[bin_of(position, *period, factors.len())].powi(2))
            .product()
    }
}
