//! Counts and the ranking of classes, against sums by brute force.

use dgp_tabular::{Counts, Ranking, resampled};

#[test]
fn the_quantiles_of_counts_are_those_of_the_summed_probabilities() {
    for (mean, dispersion) in
        [(0.01, 0.0), (0.7, 2.0), (12.0, 0.0), (40.0, 0.3), (900.0, 1e-3), (9000.0, 0.0), (5000.0, 0.8)]
    {
        let (counts, mut totals, mut moments) = (Counts::new(mean, dispersion), vec![0.0], [0.0; 2]);
        for count in (0..200_000).map(f64::from) {
            let probability = counts.log_density(count).exp();
            totals.push(totals[totals.len() - 1] + probability);
            moments = [moments[0] + probability * count, moments[1] + probability * (count - mean).powi(2)];
        }
        assert!(
            (moments[0] / mean - 1.0).abs() < 1e-5 && (moments[1].sqrt() / counts.std() - 1.0).abs() < 1e-4,
            "{counts:?}"
        );
        for share in [0.005, 0.3, 0.975] {
            assert_eq!(
                counts.quantile(share),
                totals.partition_point(|total| *total < share) as f64 - 1.0,
                "{counts:?} at {share}"
            );
        }
        let [lower, upper] = counts.interval(0.9);
        assert!(
            counts.p_value(lower).min(counts.p_value(upper)) >= 0.1 && counts.p_value(upper + 1.0) <= 0.1,
            "{counts:?}"
        );
    }
}

#[test]
fn the_area_is_the_share_of_pairs_in_order_however_the_rows_are_split() {
    for (rows, levels, tolerance) in [(300, 17.0, 1e-12), (200_000, 1e9, 1e-5)] {
        let row = |row: i32| {
            let probability =
                (1.0 + ((f64::from(row) * 0.618_033_988_7).fract() * levels).floor()) / (levels + 2.0);
            (probability, (f64::from(row) * 0.414_213_562_4).fract() < probability)
        };
        let (mut whole, mut parts) = (Ranking::default(), [Ranking::default(), Ranking::default()]);
        for (number, (probability, is_second)) in (0..rows).map(row).enumerate() {
            for ranking in [&mut whole, &mut parts[usize::from(number % 9 == 0)]] {
                ranking.add(&[1.0 - probability, probability], Some(is_second.into()));
            }
        }
        let [first, mut merged] = parts;
        merged.merge(&first.to_bytes()).unwrap();
        assert!(merged.to_bytes() == whole.to_bytes());
        let [mut others, own] = [false, true]
            .map(|side| Vec::from_iter((0..rows).map(row).filter(|row| row.1 == side).map(|row| row.0)));
        others.sort_by(f64::total_cmp);
        let below = |own: &f64| {
            others.partition_point(|other| other < own) + others.partition_point(|other| other <= own)
        };
        let expected = own.iter().map(below).sum::<usize>() as f64 / (2 * own.len() * others.len()) as f64;
        assert!((whole.area().unwrap() - expected).abs() < tolerance, "{:?} is not {expected}", whole.area());
    }
}

#[test]
fn resampling_repeats_a_row_by_its_weight() {
    assert_eq!(resampled(&[3.0; 4]), [0, 1, 2, 3]);
    assert_eq!(resampled(&[1e-9, 6.0, 2.0, 1e-9]), [1, 1, 1, 2]);
}
