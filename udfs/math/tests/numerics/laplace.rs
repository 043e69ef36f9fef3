//! Rows with noise of their own, and Laplace's method, which is built on those.

use dgp_math::Likelihood;
use dgp_math::internal::{Blend, Family, Laplace, RowNoise, SolvedExpert, Solver};

use super::*;

#[track_caller]
fn assert_gradient(theta: &Hyperparameters, tolerance: f64, at: impl Fn(&Hyperparameters) -> Likelihood) {
    for (index, slope) in at(theta).gradient.into_iter().enumerate() {
        let [down, up] = [-1e-3, 1e-3].map(|step| {
            let mut logs = theta.logs();
            logs[index] += step;
            at(&Hyperparameters::from_logs(theta.kernel(), &logs).unwrap()).value
        });
        assert_close(slope, (up - down) / 2e-3, tolerance);
    }
}

fn with_own_noise(expert: Expert) -> Expert {
    let (weights, known) = (uniform(11, expert.rows()), uniform(12, expert.rows()));
    let noise = weights
        .iter()
        .zip(known)
        .map(|(weight, known)| RowNoise { weight: weight.exp(), known: known.max(0.0) });
    expert.with_noise(noise.collect()).unwrap()
}

#[test]
fn a_weight_of_two_is_the_row_twice() {
    let (expert, theta) = problem(Kernel::Matern32, 45, 3);
    let weights = (0..45).map(|row| RowNoise { weight: f64::from(1 + row % 2), known: 0.0 });
    let (twice, queries) =
        (expert.subset(&Vec::from_iter((0..45).chain((1..45).step_by(2)))), uniform(3, 60));
    let (weighed, dense) = (expert.with_noise(weights.collect()).unwrap(), Dense::new(&twice, &theta));
    for set in InstructionSet::available() {
        let found = Posterior::on(set, &weighed, &theta, false).unwrap().predict(&queries, 20).unwrap();
        for (found, (mean, variance)) in found.iter().zip(queries.chunks(3).map(|query| dense.predict(query)))
        {
            assert_close(found.mean, mean, 1e-10);
            assert_close(found.variance, variance, 1e-10);
        }
    }
}

#[test]
fn the_gradient_under_own_noise_matches_finite_differences() {
    for (&kernel, set) in Kernel::ALL.iter().zip(InstructionSet::available().into_iter().cycle()) {
        let (expert, theta) = problem(kernel, 53, 3);
        let expert = with_own_noise(expert);
        assert_gradient(&theta, 1e-5, |theta| likelihood_on(set, &expert, theta, true).unwrap());
    }
}

#[test]
fn a_small_solved_expert_with_own_noise_keeps_its_posterior_in_storage() {
    let ((expert, theta), set, queries) =
        (problem(Kernel::Matern52, 7, 2), InstructionSet::best(), uniform(3, 40));
    let (expert, mut packed) = (with_own_noise(expert), Vec::new());
    Solver::new(set, &expert, &theta).unwrap().solved().write(&mut packed);
    let solved = SolvedExpert::read_all(&packed).unwrap().remove(0);
    let in_full = |expert: &Expert| Posterior::new(expert, &theta).unwrap().predict(&queries, 20).unwrap();
    for found in [
        solved.predict(set, &theta, &Blend::PLAIN, &queries, 20).unwrap(),
        in_full(&solved.unsolved(&theta).unwrap()),
    ] {
        for (found, expected) in found.iter().zip(in_full(&expert)) {
            assert_close(found.mean, expected.mean, 1e-5);
            assert_close(found.variance, expected.variance, 1e-5);
        }
    }
}

/// Points of two inputs, a weight and a prior mean for each function.
fn outcomes(family: Family, kernel: Kernel, rows: usize, functions: usize) -> (Expert, Hyperparameters) {
    let ((smooth, theta), notes) = (problem(kernel, rows, 2), uniform(5, rows * (1 + functions)));
    let point = |(inputs, notes): (&[f64], &[f64])| [inputs, &[1.0 + 0.4 * notes[0]], &notes[1..]].concat();
    let outcome = |(latent, noise): (&f64, f64)| match family {
        Family::Poisson => (2.0 * latent + 0.3 * noise).exp().floor(),
        _ if functions == 1 => f64::from(*latent > 0.3 * noise),
        _ => (1.5 + latent + 0.3 * noise).clamp(0.0, 2.0).floor(),
    };
    let x = smooth.x().chunks(2).zip(notes.chunks(1 + functions)).flat_map(point).collect();
    (
        Expert::new(3 + functions, x, smooth.y().iter().zip(uniform(9, rows)).map(outcome).collect())
            .unwrap(),
        theta,
    )
}

#[test]
fn the_gradient_of_laplaces_method_matches_finite_differences() {
    for (family, functions) in [(Family::Bernoulli, 1), (Family::Bernoulli, 3), (Family::Poisson, 1)] {
        for &kernel in Kernel::ALL {
            let (rows, theta) = outcomes(family, kernel, 61, functions);
            for set in InstructionSet::available() {
                let at = |theta: &_| {
                    Laplace::new(family, &rows, theta).unwrap().likelihood(set, functions - 1).unwrap()
                };
                assert_gradient(&theta, 2e-4, at);
            }
        }
    }
}

/// With one row, the likelihood is an integral over a line, to which the method is close for a large count.
#[test]
fn laplaces_likelihood_of_one_count_is_near_the_integral() {
    let (count, theta) = (40.0, Hyperparameters::new(Kernel::Matern32, vec![1.0], 0.8, 0.6).unwrap());
    let rows = Expert::new(3, vec![0.0, 1.0, 2.0], vec![count]).unwrap();
    let factorial: f64 = (1..=40).map(|factor| f64::from(factor).ln()).sum();
    let density = |f: f64| {
        (count * (2.0 + f) - (2.0 + f).exp() - factorial - 0.5 * f * f).exp() / std::f64::consts::TAU.sqrt()
    };
    let integral: f64 = (-5000..5000).map(|step| 1e-3 * density(1e-3 * f64::from(step))).sum();
    let found =
        Laplace::new(Family::Poisson, &rows, &theta).unwrap().likelihood(InstructionSet::best(), 0).unwrap();
    assert_close(found.value, integral.ln(), 1e-3);
}

#[test]
fn each_class_of_a_stored_expert_has_the_mean_of_its_own_two_class_fit() {
    let ((rows, theta), set, queries) =
        (outcomes(Family::Bernoulli, Kernel::Matern32, 90, 3), InstructionSet::best(), uniform(3, 22));
    let mut packed = Vec::new();
    Laplace::new(Family::Bernoulli, &rows, &theta).unwrap().solved().unwrap().write(&mut packed);
    let (first, further) = SolvedExpert::read_all(&packed).unwrap()[0]
        .predict_all(set, &theta, &Blend::PLAIN, &queries, 11)
        .unwrap();
    let noiseless =
        Hyperparameters::new(theta.kernel(), theta.length_scales().to_vec(), theta.signal_std(), 0.0)
            .unwrap();
    for class in 0..3 {
        let x =
            rows.x().chunks(6).flat_map(|point| [point[0], point[1], point[2], point[3 + class]]).collect();
        let alone =
            Expert::new(4, x, rows.y().iter().map(|y| f64::from(*y == class as f64)).collect()).unwrap();
        let sites = Laplace::new(Family::Bernoulli, &alone, &theta).unwrap().sites().unwrap();
        for (row, expected) in
            Posterior::new(&sites, &noiseless).unwrap().predict(&queries, 11).unwrap().iter().enumerate()
        {
            assert_close(
                if class == 0 { first[row].mean } else { further[2 * row + class - 1] },
                expected.mean,
                0.01,
            );
        }
    }
}
