//! One core's rates: an expert's likelihood and predictions beside faer's bare routines.
//! Prints JSON Lines.

use std::hint::black_box;
use std::time::{Duration, Instant};

use dgp_math::internal::{InstructionSet, mix};
use dgp_math::{Expert, Hyperparameters, Kernel, Posterior, likelihood};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::{factor, inverse};
use faer::{Accum, Mat, Par};

fn best_seconds(mut work: impl FnMut()) -> f64 {
    let (began, mut best) = (Instant::now(), f64::INFINITY);
    while began.elapsed() < Duration::from_millis(300) {
        let start = Instant::now();
        work();
        best = best.min(start.elapsed().as_secs_f64());
    }
    best
}

fn faer_cholesky_and_inverse(rows: usize) -> f64 {
    let matrix =
        Mat::from_fn(rows, rows, |i, j| if i == j { 2.0 } else { 1.0 / (1.0 + i.abs_diff(j) as f64) });
    let (mut lower, mut out) = (matrix.clone(), matrix.clone());
    let mut scratch = MemBuffer::new(inverse::inverse_scratch::<f64>(rows, Par::Seq));
    best_seconds(|| {
        lower.copy_from_triangular_lower(&matrix);
        let stack = MemStack::new(&mut scratch);
        factor::cholesky_in_place(lower.as_mut(), Default::default(), Par::Seq, stack, Default::default())
            .unwrap();
        inverse::inverse(out.as_mut(), lower.as_ref(), Par::Seq, stack);
    })
}

fn main() {
    let square = Mat::from_fn(1024, 1024, |i, j| (i + j) as f64);
    let mut product = square.clone();
    let seconds = best_seconds(|| {
        faer::linalg::matmul::matmul(&mut product, Accum::Replace, &square, &square, 1.0, Par::Seq)
    });
    println!(r#"{{"matmul_gflops": {:.1}}}"#, 2.0 * 1024f64.powi(3) / seconds / 1e9);

    let uniform = |count: usize| {
        (0..count).map(|i| mix(1, i as i64) as f64 / i64::MAX as f64 * 4.0).collect::<Vec<_>>()
    };
    let theta = Hyperparameters::new(Kernel::SquaredExponential, vec![1.5; 8], 1.0, 0.3).unwrap();
    let queries = uniform(8 * 960);
    for rows in [128, 512, 1024] {
        let expert = Expert::new(8, uniform(8 * rows), uniform(rows)).unwrap();
        let gradient = best_seconds(|| drop(black_box(likelihood(&expert, &theta))));
        let factorise = |local| Posterior::on(InstructionSet::best(), &expert, &theta, local).unwrap();
        let predict_rate = |local, solves: f64| {
            let posterior = factorise(local);
            solves * 960.0 * (rows * rows) as f64
                / best_seconds(|| drop(black_box(posterior.predict(&queries, 960))))
                / 1e9
        };
        println!(
            r#"{{"expert_rows": {rows}, "gradient_seconds": {gradient:.3e}, "faer_seconds": {:.3e}, "local_factorise_seconds": {:.3e}, "predict_gflops": {:.1}, "local_predict_gflops": {:.1}}}"#,
            faer_cholesky_and_inverse(rows),
            best_seconds(|| drop(factorise(true))),
            predict_rate(false, 1.0),
            predict_rate(true, 2.0),
        );
    }
}
