//! The numerics against a plain dense GP, written out from the kernel's formula, and against finite differences.

use std::f64::consts::{PI, TAU};

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use crate::filter::{Belief, Filter, Hindsight};
use crate::kernel::{Kernel, SCALES};
use crate::likelihood::Totals;
use crate::smoother::Smoother;
use crate::window::Window;
use crate::{Bundle, History};

const ROWS: usize = 45;
const HINDSIGHT: Hindsight = Hindsight { memory: 30.0, year: None };

fn draw(seed: usize) -> f64 {
    dgp_math::internal::mix(seed as i64, 7) as f64 / i64::MAX as f64 * 2.0 - 1.0
}

/// Regular, with gaps, and with a number and a category that are sometimes missing.
fn cases() -> [(Kernel, Window); 3] {
    [(false, 0), (true, 0), (true, 2)].map(|(has_gaps, inputs)| {
        let positions = Vec::from_iter(
            (0..ROWS as i64).map(|row| 3 * row + if has_gaps { row * row / 9 } else { 0 } - 20),
        );
        let value = |input: usize, row: usize| match input {
            _ if row % 10 == input => f64::NAN,
            0 => 2.0 * draw(100 + row),
            _ => (row % 3) as f64,
        };
        let window = Window {
            y: (0..ROWS).map(draw).collect(),
            inputs: (0..inputs).map(|input| (0..ROWS).map(|row| value(input, row)).collect()).collect(),
            positions,
        };
        let lengths = |at: usize| if [2, 4, 6, 9, 12].contains(&at) { 3.0 } else { -0.5 };
        let kernel = Kernel {
            periods: vec![12.0, 30.5],
            shapes: vec![(0..12).map(|phase| 0.3 * draw(200 + phase)).collect()],
            line: Some(40.0),
            categories: [false, true][..inputs].to_vec(),
            logs: (0..SCALES + inputs).map(|at| lengths(at) + 0.5 * draw(300 + at)).collect(),
        };
        (kernel, window)
    })
}

fn shape(kernel: &Kernel, position: i64) -> f64 {
    kernel.shapes[0][position.rem_euclid(12) as usize]
}

/// The line is zero at `centre`.
fn dense(kernel: &Kernel, window: &Window, centre: i64) -> Mat<f64> {
    let (p, matern) = (Vec::from_iter(kernel.logs.iter().map(|log| log.exp())), |r: f64| {
        (1.0 + 3f64.sqrt() * r) * (-(3f64.sqrt()) * r).exp()
    });
    Mat::from_fn(window.len(), window.len(), |a, b| {
        let (s, t) = (window.positions[a], window.positions[b]);
        let lag = (s - t).abs() as f64;
        let mut k = 4.0
            + p[1].powi(2) * matern(lag / p[2])
            + p[3].powi(2) * (-lag / p[4]).exp()
            + p[5].powi(2) * (-lag / p[6]).exp();
        for (period, p) in kernel.periods.iter().zip(p[7..].chunks(3)) {
            k += p[0].powi(2) * matern(2.0 * (PI * lag / period).sin().abs() / p[1]) * (-lag / p[2]).exp();
        }
        k += (p[16] / 40.0).powi(2) * ((s - centre) * (t - centre)) as f64
            + p[17].powi(2) * shape(kernel, s) * shape(kernel, t);
        if let [number, category] = &window.inputs[..] {
            // Each row has a direction of its own for a missing value, and each level has one.
            let embed = |row: usize| {
                let mut x = vec![0.0; 4 + 2 * window.len()];
                if number[row].is_nan() {
                    x[4 + 2 * row] = 1.0 / p[20]
                } else {
                    x[0] = number[row] / p[20]
                }
                x[if category[row].is_nan() { 5 + 2 * row } else { 1 + category[row] as usize }] =
                    1.0 / p[21];
                x
            };
            let pairs = || embed(a).into_iter().zip(embed(b));
            k += p[18].powi(2) * pairs().map(|(x, z)| x * z).sum::<f64>();
            k += p[19].powi(2) * matern(pairs().map(|(x, z)| (x - z).powi(2)).sum::<f64>().sqrt());
        }
        k + if a == b { p[0].powi(2) } else { 0.0 }
    })
}

fn centred(kernel: &Kernel, window: &Window, rows: &[usize]) -> Mat<f64> {
    Mat::from_fn(rows.len(), 1, |at, _| window.y[rows[at]] - shape(kernel, window.positions[rows[at]]))
}

/// The mean of a row given the `known` ones, and its variance over the noise's.
fn conditional(kernel: &Kernel, window: &Window, centre: i64, known: &[usize], row: usize) -> [f64; 2] {
    let all = dense(kernel, window, centre);
    let inverse =
        Mat::from_fn(known.len(), known.len(), |a, b| all[(known[a], known[b])]).partial_piv_lu().inverse();
    let cross = Mat::from_fn(1, known.len(), |_, at| all[(row, known[at])]);
    let mean =
        shape(kernel, window.positions[row]) + (&cross * &inverse * centred(kernel, window, known))[(0, 0)];
    [mean, (all[(row, row)] - (&cross * &inverse * cross.transpose())[(0, 0)]) / kernel.variance(0)]
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() < tolerance * (1.0 + expected.abs()), "{found} is not {expected}");
}

#[track_caller]
fn assert_believes(belief: Belief, [mean, variance]: [f64; 2]) {
    assert_near(belief.centre(), mean, 1e-8);
    assert_near(1.0 + belief.latent_variance / belief.noise_variance, variance, 1e-8);
}

#[test]
fn the_likelihood_is_that_of_a_dense_gp_and_its_gradient_that_of_differences() {
    for (kernel, window) in cases() {
        let (matrix, y) = (
            dense(&kernel, &window, window.positions[ROWS / 2]),
            centred(&kernel, &window, &Vec::from_iter(0..ROWS)),
        );
        let (squares, rows) = ((y.transpose() * matrix.partial_piv_lu().inverse() * &y)[(0, 0)], ROWS as f64);
        let expected = -0.5
            * (matrix.determinant().ln()
                + (rows + 2.0) * ((squares + 2.0) / (rows + 2.0)).ln()
                + rows * (1.0 + TAU.ln()));
        let totals =
            Totals::of(&Window::from_expert(&window.to_expert().unwrap()).unwrap(), &kernel).unwrap();
        assert_near(totals.value, expected, 1e-9);
        for at in 0..kernel.logs.len() {
            let [below, above] = [-1e-5, 1e-5].map(|step| {
                let mut moved = kernel.clone();
                moved.logs[at] += step;
                Totals::of(&window, &moved).unwrap().value
            });
            assert_near(totals.gradient[at], (above - below) / 2e-5, 1e-5);
        }
    }
}

#[test]
fn forecasts_backtests_and_rows_left_out_are_those_of_a_dense_gp() {
    for (kernel, window) in cases() {
        let (past, centre) = (Vec::from_iter(0..30), window.positions[ROWS / 2]);
        let filter = Filter::new(kernel.clone(), window.select(&past), true).unwrap();
        for (belief, row) in
            filter.forecast(&window.select(&Vec::from_iter(30..ROWS)), HINDSIGHT).into_iter().zip(30..)
        {
            assert_believes(belief, conditional(&kernel, &window, window.positions[15], &past, row));
        }
        let rehearsed =
            Filter::new(kernel.clone(), window.clone(), true).unwrap().rehearse(&[20, 30], HINDSIGHT);
        for (beliefs, origin) in rehearsed.into_iter().zip([20, 30]) {
            assert_eq!(beliefs.len(), ROWS - origin);
            for (belief, row) in beliefs.into_iter().zip(origin..) {
                assert_believes(belief, conditional(&kernel, &window, centre, &past[..origin], row));
            }
        }
        // A missing value in a query has a direction of its own, as in the dense row that is left out.
        for (belief, row) in
            Smoother::new(kernel.clone(), window.clone()).unwrap().judge(&window).into_iter().zip(0..)
        {
            let others = Vec::from_iter((0..ROWS).filter(|other| *other != row));
            assert_believes(belief, conditional(&kernel, &window, centre, &others, row));
        }
    }
}

#[test]
fn packing_does_not_depend_on_the_order_and_refuses_damage() {
    let pack = |rows: &mut dyn Iterator<Item = usize>| {
        let mut bundle = Bundle::default();
        rows.for_each(|row| {
            bundle
                .push(["a", "b"][row % 2], (row / 4) as f64, draw(row), &draw(row + 50).to_le_bytes())
                .unwrap()
        });
        bundle
    };
    let (whole, mut merged) = (pack(&mut (0..40)).to_bytes(), pack(&mut (15..40).rev()));
    merged.merge(&pack(&mut (0..15)).to_bytes()).unwrap();
    assert_eq!(merged.to_bytes(), whole);
    assert_eq!(Vec::from_iter(History::read_all(&whole).unwrap().iter().map(History::len)), [20, 20]);
    let readable = (1..whole.len()).filter(|&end| History::read_all(&whole[..end]).is_ok());
    assert_eq!(Vec::from_iter(readable), [whole.len() / 2]);
}
