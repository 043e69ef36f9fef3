//! Solved experts against the dense GP.

use dgp_math::Prediction;
use dgp_math::internal::{Blend, Nearest, SolvedExpert, Solver};

use super::*;

/// The 24 nearest rows, all in full.
const UNTAPERED: Blend =
    Blend { rows: Nearest { count: 24, whole: 24 }, landmarks: Nearest::NONE, ..Blend::PLAIN };

fn solved(set: InstructionSet, expert: &Expert, theta: &Hyperparameters) -> SolvedExpert {
    let (solved, mut packed) = (Solver::new(set, expert, theta).unwrap().solved(), Vec::new());
    solved.write(&mut packed);
    assert_eq!(SolvedExpert::read_all(&packed).unwrap(), std::slice::from_ref(&solved));
    solved
}

/// Under so wide a prior, the blend does not fade it.
fn local_scale(prediction: Prediction) -> f64 {
    let wide = Hyperparameters::new(Kernel::Matern12, Vec::new(), 100.0, 100.0).unwrap();
    let terms = Blend::PLAIN.terms(&wide, &[prediction], &[1.0], 1);
    terms[3] / terms[0]
}

fn subset(expert: &Expert, rows: &[usize]) -> Expert {
    let x = rows.iter().flat_map(|row| &expert.x()[row * expert.dims()..][..expert.dims()]);
    Expert::new(expert.dims(), x.copied().collect(), rows.iter().map(|&row| expert.y()[row]).collect())
        .unwrap()
}

#[test]
fn the_mean_is_that_of_all_rows_and_the_variance_that_of_the_nearest() {
    for &kernel in Kernel::ALL {
        for (rows, dims) in [(1, 1), (7, 2), (24, 3), (25, 1), (65, 2), (333, 5)] {
            let (given, theta) = problem(kernel, rows, dims);
            let queries = uniform(5, 11 * dims);
            for set in InstructionSet::available() {
                let solved = solved(set, &given, &theta);
                let expert = solved.unsolved(&theta).unwrap();
                let (found, dense) = (
                    solved.predict(set, &theta, &UNTAPERED, &queries, 11).unwrap(),
                    Dense::new(&expert, &theta),
                );
                let (inverse, alpha) = (dense.factor.inverse(), dense.factor.solve(&dense.y));
                let surprise = |i: usize| alpha[(i, 0)].powi(2) / inverse[(i, i)];
                let plain = ((0..rows).map(surprise).sum::<f64>() + 1.0) / (rows + 1) as f64;
                for (query, found) in queries.chunks(dims).zip(found) {
                    assert_close(found.mean, dense.predict(query).0, 1e-10);
                    assert_close(found.mean, Dense::new(&given, &theta).predict(query).0, 1e-5);

                    let k = |row: usize| covariance(&theta, dense.points[row], query);
                    let mut nearest: Vec<usize> = (0..rows).collect();
                    nearest.sort_by(|&a, &b| k(b).total_cmp(&k(a)));
                    nearest.truncate(24);
                    let few = subset(&expert, &nearest);
                    let small = Dense::new(&few, &theta);
                    assert_close(found.variance, small.predict(query).1, 1e-10);
                    let weights = small.factor.solve(Mat::from_fn(nearest.len(), 1, |i, _| k(nearest[i])));
                    let weighted: f64 = nearest
                        .iter()
                        .enumerate()
                        .map(|(i, &row)| surprise(row) * weights[(i, 0)].powi(2))
                        .sum();
                    assert_close(
                        local_scale(found),
                        0.5 * (plain + weighted / weights.squared_norm_l2()),
                        1e-6,
                    );
                }
            }
        }
    }
}

#[test]
fn the_variance_does_not_jump_when_the_nearest_rows_change() {
    let (expert, theta) = problem(Kernel::SquaredExponential, 400, 2);
    let (set, line): (_, Vec<f64>) =
        (InstructionSet::best(), (0..20_000).flat_map(|step| [step as f64 * 2e-5, 0.3]).collect());
    let largest_step = |blend: &Blend| {
        let found = solved(set, &expert, &theta).predict(set, &theta, blend, &line, 20_000).unwrap();
        let spreads: Vec<f64> =
            found.iter().map(|found| (found.variance * local_scale(*found)).ln()).collect();
        spreads.windows(2).map(|pair| (pair[1] - pair[0]).abs()).fold(0.0, f64::max)
    };
    assert!(largest_step(&Blend::PLAIN) < 0.002 && largest_step(&UNTAPERED) > 0.02);
}

#[test]
fn landmarks_see_the_far_side_of_a_gap() {
    let (all, _) = problem(Kernel::Matern12, 900, 2);
    let theta = Hyperparameters::new(Kernel::Matern12, vec![20.0; 2], 1.0, 0.01).unwrap();
    let outside_the_gap = (0..900).filter(|row| all.x()[2 * row].hypot(all.x()[2 * row + 1]) > 1.5);
    let (expert, set) = (subset(&all, &outside_the_gap.collect::<Vec<_>>()), InstructionSet::best());
    let (dense, solved) = (Dense::new(&expert, &theta), solved(set, &expert, &theta));
    for query in [[0.5, 0.0], [-0.3, 0.6], [0.1, -0.8]] {
        let (mean, variance) = dense.predict(&query);
        let [with, without] =
            [Blend::PLAIN, UNTAPERED].map(|blend| solved.predict(set, &theta, &blend, &query, 1).unwrap()[0]);
        assert_close(with.mean, mean, 1e-5);
        assert!(
            (0.0..0.5).contains(&((with.variance - variance) / (without.variance - variance))),
            "{with:?} {without:?} {variance}"
        );
    }
}

#[test]
fn repeated_points_far_points_and_no_points_give_sound_predictions() {
    let theta = Hyperparameters::new(Kernel::Matern32, vec![1.0], 2.0, 0.5).unwrap();
    let repeated = Expert::new(1, vec![0.25; 300], uniform(3, 300)).unwrap();
    for set in InstructionSet::available() {
        let predict = |expert: &Expert, x: f64| {
            solved(set, expert, &theta).predict(set, &theta, &Blend::PLAIN, &[x], 1).unwrap()[0]
        };
        assert_close(predict(&repeated, 0.25).variance, 1.0 / (1.0 / 4.0 + 24.0 / 0.25), 1e-9);
        for prior in [predict(&repeated, 1e3), predict(&repeated, -1e300), predict(&Expert::default(), 0.0)] {
            assert!(prior.mean.abs() < 1e-30 && prior.variance == 4.0, "{prior:?}");
        }
    }
}

#[test]
fn points_that_single_precision_would_move_keep_all_their_digits() {
    let x: Vec<f64> = (0..60).map(|row| f64::from(row % 2) * 1e7 + f64::from(row) * 0.113).collect();
    let expert = Expert::new(1, x.clone(), x.iter().map(|x| x.sin()).collect()).unwrap();
    let (set, theta) =
        (InstructionSet::best(), Hyperparameters::new(Kernel::Matern52, vec![1.0], 1.0, 0.1).unwrap());
    for (query, found) in
        x.iter().zip(solved(set, &expert, &theta).predict(set, &theta, &Blend::PLAIN, &x, 60).unwrap())
    {
        assert_close(found.mean, Dense::new(&expert, &theta).predict(&[*query]).0, 1e-7);
    }
}

#[test]
fn leaving_out_the_held_rows_equals_solving_without_them() {
    for (rows, held) in [(50, 0), (50, 1), (50, 2), (50, 13), (200, 110), (9, 9)] {
        let ((all, theta), mut bag) = (problem(Kernel::Matern32, rows, 2), Neighbourhood::default());
        bag.configure(rows, held);
        for (row, point) in all.x().chunks(2).enumerate() {
            let mut packed = Vec::new();
            extend_with_floats(&mut packed, point);
            bag.consider(&packed, all.y()[row], 0.0, row as i64).unwrap();
        }
        let (expert, queries) = (Expert::read_all(&bag.pack()).unwrap().remove(0), uniform(9, 2 * 13));
        for set in InstructionSet::available() {
            let mut solver = Solver::new(set, &expert, &theta).unwrap();
            let kept =
                subset(&solver.solved().unsolved(&theta).unwrap(), &Vec::from_iter(0..rows - held as usize));
            solver.leave_out_held();
            let expected = Posterior::on(set, &kept, &theta, true).unwrap().predict(&queries, 13).unwrap();
            let means = solver.solved().predict(set, &theta, &Blend::PLAIN, &queries, 13).unwrap();
            for ((found, expected), quick) in
                solver.posterior().predict(&queries, 13).unwrap().into_iter().zip(expected).zip(means)
            {
                assert_close(found.mean, expected.mean, 1e-9);
                assert_close(quick.mean, expected.mean, 1e-9);
                assert_close(found.variance, expected.variance, 1e-9);
                assert_close(local_scale(found), local_scale(expected), 1e-8);
            }
        }
    }
}

#[test]
fn damaged_bytes_are_refused_or_scored_without_a_panic() {
    let ((expert, theta), set, mut packed) =
        (problem(Kernel::Matern32, 40, 2), InstructionSet::best(), Vec::new());
    solved(set, &expert, &theta).write(&mut packed);
    let mut refused = 0;
    for (at, value) in
        (0..packed.len()).flat_map(|at| (0..40).chain([0x7f, 0xff]).map(move |value| (at, value)))
    {
        let mut damaged = packed.clone();
        damaged[at] = value;
        let score = |part: &SolvedExpert| part.predict(set, &theta, &Blend::PLAIN, &[0.1, 0.2], 1).map(drop);
        refused += usize::from(
            SolvedExpert::read_all(&damaged).and_then(|parts| parts.iter().try_for_each(score)).is_err(),
        );
    }
    assert!(refused > 1000);
}
