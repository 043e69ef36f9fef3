//! The numerics against independent references: a plain dense GP, finite differences, brute force.

mod laplace;
mod solved;

use dgp_math::internal::{
    Inducing, InstructionSet, LARGE_ROWS, Neighbourhood, Quadratic, Router, Sparse, Sums, extend_with_floats,
    hash_row, likelihood_on, map_on_threads, mix,
};
use dgp_math::{Expert, Hyperparameters, Kernel, Posterior, Rule, likelihood};
use faer::linalg::solvers::{DenseSolveCore, Solve};
use faer::{Mat, Side};

fn uniform(seed: i64, count: usize) -> Vec<f64> {
    (0..count).map(|i| mix(seed, i as i64) as f64 / i64::MAX as f64 * 4.0 - 2.0).collect()
}

fn problem(kernel: Kernel, rows: usize, dims: usize) -> (Expert, Hyperparameters) {
    let x = uniform(rows as i64, rows * dims);
    let y = x
        .chunks(dims)
        .zip(uniform(7, rows))
        .map(|(x, noise)| x.iter().sum::<f64>().sin() + 0.1 * noise)
        .collect();
    let scales = (0..dims).map(|dim| 0.7 + 0.4 * dim as f64).collect();
    (Expert::new(dims, x, y).unwrap(), Hyperparameters::new(kernel, scales, 1.3, 0.2).unwrap())
}

fn covariance(theta: &Hyperparameters, a: &[f64], b: &[f64]) -> f64 {
    let r = a
        .iter()
        .zip(b)
        .zip(theta.length_scales())
        .map(|((a, b), l)| ((a - b) / l).powi(2))
        .sum::<f64>()
        .sqrt();
    let shape = match theta.kernel().name() {
        "se" => (-0.5 * r * r).exp(),
        "matern12" => (-r).exp(),
        "matern32" => (1.0 + 3f64.sqrt() * r) * (-(3f64.sqrt()) * r).exp(),
        _ => (1.0 + 5f64.sqrt() * r + 5.0 * r * r / 3.0) * (-(5f64.sqrt()) * r).exp(),
    };
    theta.signal_std().powi(2) * shape
}

/// The textbook GP, one entry at a time.
struct Dense<'a> {
    points: Vec<&'a [f64]>,
    theta: &'a Hyperparameters,
    factor: faer::linalg::solvers::Llt<f64>,
    y: Mat<f64>,
}

impl<'a> Dense<'a> {
    fn new(expert: &'a Expert, theta: &'a Hyperparameters) -> Self {
        let (points, n): (Vec<_>, _) = (expert.x().chunks(expert.dims()).collect(), expert.rows());
        let noise = |i, j| if i == j { theta.noise_std().powi(2) } else { 0.0 };
        let k = Mat::from_fn(n, n, |i, j| covariance(theta, points[i], points[j]) + noise(i, j));
        Self {
            points,
            theta,
            factor: k.llt(Side::Lower).unwrap(),
            y: Mat::from_fn(n, 1, |i, _| expert.y()[i]),
        }
    }

    fn log_likelihood(&self) -> f64 {
        let n = self.points.len();
        -0.5 * (self.y.transpose() * self.factor.solve(&self.y))[(0, 0)]
            - (0..n).map(|i| self.factor.L()[(i, i)].ln()).sum::<f64>()
            - 0.5 * n as f64 * std::f64::consts::TAU.ln()
    }

    fn predict(&self, x: &[f64]) -> (f64, f64) {
        let k = Mat::from_fn(self.points.len(), 1, |i, _| covariance(self.theta, self.points[i], x));
        let weights = self.factor.solve(&k);
        (
            (weights.transpose() * &self.y)[(0, 0)],
            self.theta.signal_std().powi(2) - (weights.transpose() * &k)[(0, 0)],
        )
    }
}

#[track_caller]
fn assert_close(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= tolerance * (1.0 + expected.abs()), "{found} is not {expected}");
}

#[test]
fn every_instruction_set_matches_the_dense_gp() {
    for &kernel in Kernel::ALL {
        for (rows, dims) in [(1, 1), (2, 3), (8, 2), (23, 1), (49, 5), (81, 4), (130, 9), (170, 2)] {
            let (expert, theta) = problem(kernel, rows, dims);
            let (dense, queries) = (Dense::new(&expert, &theta), uniform(3, 83 * dims));
            let best = likelihood(&expert, &theta).unwrap();
            for set in InstructionSet::available() {
                let found = likelihood_on(set, &expert, &theta, false).unwrap();
                assert_close(found.value, dense.log_likelihood(), 1e-11);
                found.gradient.iter().zip(&best.gradient).for_each(|(a, b)| assert_close(*a, *b, 1e-10));
                let predictions =
                    Posterior::on(set, &expert, &theta, false).unwrap().predict(&queries, 83).unwrap();
                for (prediction, query) in predictions.iter().zip(queries.chunks(dims)) {
                    let (mean, variance) = dense.predict(query);
                    assert_close(prediction.mean, mean, 1e-11);
                    assert_close(prediction.variance, variance, 1e-11);
                }
            }
        }
    }
}

#[test]
fn the_likelihood_follows_the_units_of_the_target_to_any_size() {
    let (expert, theta) = problem(Kernel::Matern32, 45, 2);
    let usual = likelihood(&expert, &theta).unwrap().value;
    for unit in [1e-90, 1e90f64] {
        let expert =
            Expert::new(2, expert.x().to_vec(), expert.y().iter().map(|y| y * unit).collect()).unwrap();
        let (signal, noise) = (theta.signal_std() * unit, theta.noise_std() * unit);
        let theta =
            Hyperparameters::new(theta.kernel(), theta.length_scales().to_vec(), signal, noise).unwrap();
        assert_close(likelihood(&expert, &theta).unwrap().value, usual - 45.0 * unit.ln(), 1e-12);
    }
}

#[test]
fn the_information_matches_its_definition_by_finite_differences() {
    for &kernel in Kernel::ALL {
        let (expert, theta) = problem(kernel, 37, 3);
        let dense = Dense::new(&expert, &theta);
        let alpha = dense.factor.solve(&dense.y);
        let product = |theta: &Hyperparameters, i: usize| {
            let signal = (0..37).map(|j| covariance(theta, dense.points[i], dense.points[j]) * alpha[(j, 0)]);
            signal.sum::<f64>() + theta.noise_std().powi(2) * alpha[(i, 0)]
        };
        let products =
            Mat::from_fn(37, 5, |i, index| central_difference(&theta, index, |theta| product(theta, i)));
        let twice = products.transpose() * dense.factor.solve(&products);
        for set in InstructionSet::available() {
            let found = likelihood_on(set, &expert, &theta, true).unwrap().information;
            assert_eq!(found.len(), 15);
            let entries = (0..5).flat_map(|row| (0..=row).map(move |column| (row, column)));
            entries.zip(found).for_each(|(at, found)| assert_close(found, 0.5 * twice[at], 1e-6));
        }
    }
}

fn central_difference(theta: &Hyperparameters, index: usize, value: impl Fn(&Hyperparameters) -> f64) -> f64 {
    let at = |step: f64| {
        let mut logs = theta.logs();
        logs[index] += step;
        value(&Hyperparameters::from_logs(theta.kernel(), &logs).unwrap())
    };
    (at(1e-5) - at(-1e-5)) / 2e-5
}

fn assert_gradient_matches_differences(expert: &Expert, theta: &Hyperparameters) {
    for (index, slope) in likelihood(expert, theta).unwrap().gradient.into_iter().enumerate() {
        assert_close(
            slope,
            central_difference(theta, index, |theta| likelihood(expert, theta).unwrap().value),
            1e-6,
        );
    }
}

#[test]
fn gradients_match_finite_differences_even_with_repeated_points() {
    for &kernel in Kernel::ALL {
        for (rows, dims) in [(3, 1), (61, 4), (150, 11)] {
            let (expert, theta) = problem(kernel, rows, dims);
            let x = [expert.x(), &expert.x()[..dims]].concat();
            assert_gradient_matches_differences(
                &Expert::new(dims, x, [expert.y(), &[0.3]].concat()).unwrap(),
                &theta,
            );
        }
    }
}

#[test]
fn a_large_expert_matches_the_dense_gp_and_finite_differences() {
    let (expert, theta) = problem(Kernel::Matern32, LARGE_ROWS + 3, 1);
    let dense = Dense::new(&expert, &theta);
    assert_close(likelihood(&expert, &theta).unwrap().value, dense.log_likelihood(), 1e-9);
    let queries = uniform(5, 1030);
    let predictions = Posterior::new(&expert, &theta).unwrap().predict(&queries, queries.len()).unwrap();
    for row in [0, 1029] {
        let (mean, variance) = dense.predict(&queries[row..=row]);
        assert_close(predictions[row].mean, mean, 1e-9);
        assert_close(predictions[row].variance, variance, 1e-9);
    }
    assert_gradient_matches_differences(&expert, &theta);
}

#[test]
fn local_scales_and_leave_one_out_match_the_dense_inverse() {
    let (expert, theta) = problem(Kernel::Matern52, 100, 2);
    let dense = Dense::new(&expert, &theta);
    let (inverse, alpha) = (dense.factor.inverse(), dense.factor.solve(&dense.y));
    let rest = Expert::new(2, expert.x()[2..].to_vec(), expert.y()[1..].to_vec()).unwrap();
    let (mean, variance) = Dense::new(&rest, &theta).predict(&expert.x()[..2]);
    let (error, spread) = Posterior::leave_one_out(&expert, &theta).unwrap()[0];
    assert_close(error, expert.y()[0] - mean, 1e-10);
    assert_close(spread, variance + 0.04, 1e-10);

    let query = [0.3, -0.4];
    let weights = &inverse * Mat::from_fn(100, 1, |i, _| covariance(&theta, dense.points[i], &query));
    let surprise = |i: usize| alpha[(i, 0)].powi(2) / inverse[(i, i)];
    let plain = ((0..100).map(surprise).sum::<f64>() + 1.0) / 101.0;
    let weighted =
        (0..100).map(|i| surprise(i) * weights[(i, 0)].powi(2)).sum::<f64>() / weights.squared_norm_l2();
    for set in InstructionSet::available() {
        let found = Posterior::on(set, &expert, &theta, true).unwrap().predict(&query, 1).unwrap();
        let terms = Rule::Local.terms(&theta, &found, &[1.0], 1);
        assert_close(
            Rule::Local.root(&theta, &terms).unwrap().noise_variance / 0.04,
            0.5 * (plain + weighted),
            1e-9,
        );
    }
}

#[test]
fn a_singular_matrix_gets_jitter() {
    let expert = Expert::new(1, vec![1.0; 40], vec![0.5; 40]).unwrap();
    let theta = Hyperparameters::new(Kernel::SquaredExponential, vec![1.0], 1.0, 0.0).unwrap();
    assert!(likelihood(&expert, &theta).unwrap().jittered);
    let posterior = Posterior::new(&expert, &theta).unwrap();
    assert!(posterior.jittered());
    assert_close(posterior.predict(&[1.0], 1).unwrap()[0].mean, 0.5, 1e-6);
}

#[test]
fn a_point_at_any_distance_gets_the_prior() {
    for &kernel in Kernel::ALL {
        let (expert, theta) = problem(kernel, 20, 1);
        for far in Posterior::new(&expert, &theta).unwrap().predict(&[1e3, -1e300], 2).unwrap() {
            assert_close(far.mean, 0.0, 1e-30);
            assert_close(far.variance, 1.69, 1e-15);
        }
    }
}

/// The paper's first figure: two points an expert, in one dimension.
#[test]
fn each_rule_shows_its_known_weakness() {
    let x: Vec<f64> = (0..16).map(|i| f64::from(i) * 0.25).collect();
    let y: Vec<f64> = x.iter().map(|x| (1.3 * x).sin() + 1.0).collect();
    let theta = Hyperparameters::new(Kernel::SquaredExponential, vec![1.0], 1.0, 0.1).unwrap();
    let predict = |x: &[f64], y: &[f64], at: f64| {
        Posterior::new(&Expert::new(1, x.to_vec(), y.to_vec()).unwrap(), &theta)
            .unwrap()
            .predict(&[at], 1)
            .unwrap()[0]
    };
    let combined = |rule: Rule, at: f64| {
        let experts: Vec<_> = x.chunks(2).zip(y.chunks(2)).map(|(x, y)| predict(x, y, at)).collect();
        rule.combine(&theta, &experts).unwrap()
    };
    assert_close(combined(Rule::Poe, 50.0).variance, 1.0 / 8.0, 1e-12);
    for rule in [Rule::Gpoe, Rule::Bcm, Rule::Rbcm] {
        assert_close(combined(rule, 50.0).variance, 1.0, 1e-12);
    }
    assert!(combined(Rule::Gpoe, 2.0).variance > 5.0 * predict(&x, &y, 2.0).variance);
    let leaving_the_data = |rule| {
        [-1.5, -1.0, -0.5, 4.25, 4.75, 5.25]
            .map(|at| (combined(rule, at).mean - predict(&x, &y, at).mean).abs())
            .iter()
            .sum::<f64>()
    };
    assert!(leaving_the_data(Rule::Bcm) > leaving_the_data(Rule::Rbcm));
}

#[test]
fn sums_are_the_same_in_any_order_and_tree() {
    let terms: Vec<f64> =
        uniform(1, 999).iter().zip(uniform(2, 999)).map(|(a, b)| a * 10f64.powf(10.0 * b)).collect();
    let sum = |terms: &[f64]| {
        let mut sums = Sums::default();
        terms.iter().for_each(|term| sums.add(&[0], &[*term]).unwrap());
        sums
    };
    let mut tree = Sums::default();
    terms.chunks(17).rev().for_each(|branch| tree.merge(&sum(branch).to_bytes()).unwrap());
    assert_eq!(tree, sum(&terms));
    assert_close(tree.totals().unwrap()[0], terms.iter().sum(), 1e-12);
    assert_eq!(sum(&[1e20, 0.25, -1e20]).totals().unwrap(), [0.25]);
    assert!(sum(&[1.0, f64::INFINITY, -1.0]).totals().unwrap()[0].is_nan());
}

#[test]
fn a_grouped_router_finds_what_brute_force_finds() {
    let x = uniform(4, 2 * 12_000);
    let router = Router::from_bytes(&Router::fit(&x, 12_000, &[1.0, 3.0], 1500).to_bytes()).unwrap();
    assert!(router.cells() > 1400);
    for point in uniform(5, 400).chunks(2) {
        let point: Vec<u8> = point.iter().flat_map(|x| x.to_le_bytes()).collect();
        let (few, all) = (router.nearest(&point, 4), router.nearest(&point, 300));
        assert!(all.iter().all(|near| near.squared_distance == router.squared_distance(&point, near.cell)));
        assert_eq!(few, all[..4]);
        // With 1,500 even cells on an area of 16/3, no point is far from a centre.
        assert!(few[0].squared_distance < 0.01);
    }
}

#[test]
fn a_neighbourhood_keeps_its_own_rows_then_the_nearest_in_any_order() {
    let gather = |rows: &mut dyn Iterator<Item = usize>, own: usize| {
        let mut neighbourhood = Neighbourhood::default();
        neighbourhood.configure(10, 0);
        for row in rows {
            let mut point = Vec::new();
            extend_with_floats(&mut point, &[row as f64]);
            neighbourhood
                .consider(&point, 0.0, if row < own { -1.0 } else { row as f64 }, row as i64)
                .unwrap();
        }
        neighbourhood
    };
    for (own, parts, kept) in [(3, 1, 10), (25, 3, 25)] {
        let mut merged = gather(&mut (0..100).rev().step_by(2), own);
        merged.merge(&gather(&mut (0..100).step_by(2), own).state()).unwrap();
        let packed = merged.pack();
        assert_eq!(packed, gather(&mut (0..100), own).pack());
        let experts = Expert::read_all(&packed).unwrap();
        let mut rows: Vec<usize> = experts.iter().flat_map(Expert::x).map(|x| *x as usize).collect();
        rows.sort();
        assert_eq!((experts.len(), rows), (parts, (0..kept).collect()));
    }
}

#[test]
fn the_row_hash_ignores_rounding_error_but_not_the_seed() {
    assert_eq!(hash_row(1, [0.5, -2.0]), hash_row(1, [0.5 - 1e-15, -2.0 + 1e-15]));
    assert_ne!(hash_row(1, [0.5, -2.0]), hash_row(2, [0.5, -2.0]));
    assert_ne!(hash_row(1, [0.5, -2.0]), hash_row(1, [-2.0, 0.5]));
}

#[test]
fn fitc_matches_its_dense_formulas_and_finite_differences() {
    for &kernel in Kernel::ALL {
        let (all, theta) = problem(kernel, 90, 3);
        let rows = |from: usize, to: usize| {
            Expert::new(3, all.x()[3 * from..3 * to].to_vec(), all.y()[from..to].to_vec()).unwrap()
        };
        let chunks = [rows(0, 37), rows(37, 90)];
        let fit = |theta: &Hyperparameters| {
            let (inducing, mut sums) = (Inducing::new(&rows(0, 11), theta).unwrap(), Sums::default());
            chunks.iter().for_each(|chunk| inducing.add_statistics(&mut sums, chunk).unwrap());
            Sparse::new(inducing, &sums).unwrap()
        };
        let sparse = fit(&theta);

        let points: Vec<_> = all.x().chunks(3).collect();
        let jitter = |i, j| if i == j { 1e-8 * 1.69 } else { 0.0 };
        let uu = Mat::from_fn(11, 11, |i, j| covariance(&theta, points[i], points[j]) + jitter(i, j));
        let uf = Mat::from_fn(11, 90, |i, j| covariance(&theta, points[i], points[j]));
        let low_rank = uf.transpose() * uu.llt(Side::Lower).unwrap().solve(&uf);
        let factor = Mat::from_fn(90, 90, |i, j| if i == j { 1.69 + 0.04 } else { low_rank[(i, j)] })
            .llt(Side::Lower)
            .unwrap();
        let dense = Dense { factor, ..Dense::new(&all, &theta) };
        assert_close(sparse.log_likelihood(), dense.log_likelihood(), 1e-9);
        let (found, cross) = (sparse.predict(points[50], 1).unwrap()[0], low_rank.subcols(50, 1));
        assert_close(found.mean, (cross.transpose() * dense.factor.solve(&dense.y))[(0, 0)], 1e-9);
        assert_close(found.variance, 1.69 - (cross.transpose() * dense.factor.solve(cross))[(0, 0)], 1e-9);

        let shares = chunks.each_ref().map(|chunk| sparse.gradient(chunk).unwrap());
        for (index, (first, second)) in shares[0].iter().zip(&shares[1]).enumerate() {
            let difference = central_difference(&theta, index, |theta| fit(theta).log_likelihood());
            assert_close(first + second, difference, 1e-6);
        }
    }
}

#[test]
fn the_lowest_point_of_a_quadratic_is_found_inside_the_box_and_on_its_edge() {
    // H = [[2, 1], [1, 2]], whose free minimum for these slopes is at (2, -1).
    let cost = Quadratic::new(vec![-3.0, 0.0], &[0.5, 0.5, 0.5], 2.0, 1.0);
    for (reach, expected) in [(5.0, [2.0, -1.0, 3.0]), (1.0, [1.0, -0.5, 2.25])] {
        let (step, gain) = cost.best_step(&[(-reach, reach); 2]);
        let found = [step[0], step[1], gain];
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-6), "{found:?}");
    }
}

#[test]
fn a_covariance_is_exact_to_rounding_down_to_its_floor() {
    // One noiseless row of target 1 predicts its own covariance with each query.
    let expert = Expert::new(1, vec![0.0], vec![1.0]).unwrap();
    let queries: Vec<f64> =
        (0..4000).map(|step| f64::from(step) / 32.0).chain([1e-200, 1e-9, 1e300]).collect();
    let powers: [fn(f64) -> f64; 2] = [|r| 0.5 * r * r, |r| r];
    for (kernel, power) in [Kernel::SquaredExponential, Kernel::Matern12].into_iter().zip(powers) {
        let theta = Hyperparameters::new(kernel, vec![1.0], 1.0, 0.0).unwrap();
        for set in InstructionSet::available() {
            let found =
                Posterior::on(set, &expert, &theta, false).unwrap().predict(&queries, queries.len()).unwrap();
            assert_eq!(found[0].mean, 1.0);
            for (found, &query) in found.iter().zip(&queries) {
                let power = power(query).min(100.0);
                let error = found.mean / (-power).exp() - 1.0;
                assert!(error.abs() < 2.0 * (1.0 + power) * f64::EPSILON, "{set:?} at {query}: {error:e}");
            }
        }
    }
}

#[test]
fn work_on_threads_comes_back_whole_and_in_order() {
    for count in [0, 1, 7, 1001] {
        assert_eq!(map_on_threads(count, 3, Iterator::collect::<Vec<_>>), (0..count).collect::<Vec<_>>());
    }
}

#[test]
fn a_row_written_briefly_reads_back_as_it_was() {
    let terms = [0.0, -0.1, 3.7e-20, 1e-40, 123456.789, -4e25, f64::NAN];
    for (more, length) in [(0.0, 12 + 8 * terms.len()), (1e-22, 28 + 32 * terms.len())] {
        let (mut sums, mut packed) = (Sums::default(), Vec::new());
        sums.add(&[-9], &terms).unwrap();
        sums.add(&[-9], &[more; 7]).unwrap();
        sums.write_row_briefly(0, &mut packed);
        assert_eq!((packed.len(), Sums::from_bytes(&packed).unwrap()), (length, sums));
        assert!(Sums::from_bytes(&packed[..length - 1]).is_err());
    }
}
