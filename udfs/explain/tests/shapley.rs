//! The explainer against Shapley values by their definition: every order of the features, and every real row.

use dgp_explain::{Coalitions, Effort, Explainer, Hybrids, Layout};
use dgp_math::internal::mix;
use dgp_tabular::{Column, Table, root_mean_square};

type Function = fn(&[f64]) -> f64;

/// Numbers between −1 and 1, of which the second follows the first, and last a category of four.
fn rows(count: usize, features: usize, seed: i64) -> Table {
    let mut table = Table::new(features);
    for row in 0..count {
        let draw = |column: usize| mix(seed, (row * features + column) as i64) as f64 / 2f64.powi(62) - 1.0;
        let mut cells = Vec::from_iter((0..features).map(draw));
        cells[1] = 0.5 * (cells[0] + cells[1]);
        cells[features - 1] = (2.0 * cells[features - 1] + 2.0).floor();
        table.push(cells);
    }
    table
}

fn explainer(function: Function, real: &Table) -> Explainer {
    with_effort(function, real, Effort::USUAL)
}

fn with_effort(function: Function, real: &Table, effort: Effort) -> Explainer {
    let features = real.width;
    let mut columns = vec![Column::Number { ends: None, has_missing: false }; features];
    columns[features - 1] = Column::Category { levels: 4, has_missing: false };
    let layout = Layout { features, columns, owners: (0..features).map(Some).collect() };
    let hybrids = Hybrids::new(real, &layout, effort);
    let answers =
        Table { rows: hybrids.table.rows, width: 1, cells: hybrids.table.each_row().map(function).collect() };
    Explainer::from_bytes(&Explainer::fit(&layout, &hybrids, &answers).unwrap().to_bytes().unwrap()).unwrap()
}

/// Each player's mean gain over all the orders in which those not yet `joined` can join.
fn over_orders(worths: &[f64], joined: usize) -> Vec<f64> {
    let players = worths.len().ilog2() as usize;
    let waiting = Vec::from_iter((0..players).filter(|player| joined >> player & 1 == 0));
    let mut values = vec![0.0; players];
    for &next in &waiting {
        let mut gains = over_orders(worths, joined | 1 << next);
        gains[next] = worths[joined | 1 << next] - worths[joined];
        values.iter_mut().zip(gains).for_each(|(value, gain)| *value += gain / waiting.len() as f64);
    }
    values
}

fn brute_force(function: Function, real: &Table, row: &[f64]) -> Vec<f64> {
    let worth = |known: usize| {
        let hybrid = |other: &[f64]| {
            function(&Vec::from_iter((0..row.len()).map(|at| [other, row][known >> at & 1][at])))
        };
        real.each_row().map(hybrid).sum::<f64>() / real.rows as f64
    };
    over_orders(&Vec::from_iter((0..1 << row.len()).map(worth)), 0)
}

#[test]
fn contributions_are_within_a_twentieth_of_the_spread_of_exact_shapley_values() {
    let cases: [(&str, usize, Function); 6] = [
        ("sum", 3, |x| 5.0 * x[0] + (6.0 * x[1]).sin() + x[2]),
        ("product", 4, |x| x[0] * x[0] * x[1] * 4.0 + x[2] * x[3]),
        ("growth", 5, |x| (x[0] + 0.5 * x[1] - x[2] * x[2] + 0.3 * x[4]).exp()),
        ("probability", 4, |x| 1.0 / (1.0 + (-4.0 * (x[0] + x[2]) + x[3] - 1.5).exp())),
        ("wave", 3, |x| (4.0 * x[0] + 3.0 * x[1] + x[2]).sin()),
        ("huge", 3, |x| 1e200 * (3.0 + x[0] * x[1])),
    ];
    for (name, features, function) in cases {
        let real = rows(300, features, 1);
        let (explainer, unit) = (explainer(function, &real), function(real.row(0)).abs());
        let answers = Vec::from_iter(real.each_row().map(|row| function(row) / unit));
        let centre = answers.iter().sum::<f64>() / 300.0;
        let spread = unit * root_mean_square(answers.iter().map(|answer| answer - centre));
        let mut worst = 0f64;
        for row in rows(25, features, 2).each_row() {
            let reasons = explainer.explain(row, 0, function(row));
            let total = reasons.baseline + reasons.contributions.iter().sum::<f64>();
            assert!((total - function(row)).abs() < 1e-12 * spread, "{name}");
            assert!((reasons.baseline - unit * centre).abs() < 1e-12 * spread, "{name}");
            for (ours, exact) in reasons.contributions.iter().zip(brute_force(function, &real, row)) {
                worst = worst.max((ours - exact).abs() / spread);
            }
        }
        assert!(worst < 0.05, "{name}: {worst}");
    }
}

#[test]
fn detail_that_the_surrogate_misses_goes_to_its_own_features_and_a_far_value_to_its_own() {
    let function: Function = |x| x[2] + 0.3 * (900.0 * x[0] * x[1]).sin();
    let explainer = explainer(function, &rows(2000, 4, 3));
    let mut misses = Vec::new();
    for row in rows(50, 4, 4).each_row() {
        let reasons = explainer.explain(row, 0, function(row));
        assert!((reasons.contributions[2] - row[2]).abs() < 0.05 && reasons.contributions[3].abs() < 0.02);
        misses.push(reasons.miss);
    }
    assert!(root_mean_square(misses) > 0.25);
    let far = [0.1, 0.1, 30.0, 1.0];
    assert!((explainer.explain(&far, 0, function(&far)).contributions[2] - 30.0).abs() < 0.7);
}

#[test]
fn a_wiggly_function_of_few_features_wants_more_effort_and_gains_by_it() {
    let function: Function = |x| (80.0 * x[0]).sin() + (70.0 * x[1]).sin() + x[1] * x[2];
    let (real, new) = (rows(1000, 3, 6), rows(50, 3, 7));
    let miss = |explainer: &Explainer| {
        root_mean_square(new.each_row().map(|row| explainer.explain(row, 0, function(row)).miss))
    };
    let usual = explainer(function, &real);
    assert!(usual.wants_more_effort() && !explainer(|x| x[1] * x[2], &real).wants_more_effort());
    assert!(miss(&with_effort(function, &real, Effort::THOROUGH)) < 0.6 * miss(&usual));
}

#[test]
fn a_constant_has_no_reasons() {
    let reasons = explainer(|_| 7.0, &rows(5, 3, 5)).explain(&[0.0, f64::NAN, -1.0], 0, 7.0);
    assert_eq!((reasons.baseline, reasons.contributions), (7.0, vec![0.0; 3]));
}

#[test]
fn coalitions_give_exact_values_for_few_players_and_for_pairs() {
    for players in 0..=7 {
        let worth = |set: u64| {
            let sum = (0..players).filter(|at| set >> at & 1 == 1).map(|at| at as f64 - 1.7).sum::<f64>();
            2.0 + sum.powi(if players <= 4 { 4 } else { 2 })
        };
        let coalitions = Coalitions::new(players);
        let ours = coalitions.values(&Vec::from_iter(coalitions.list.iter().map(|&set| worth(set))));
        let exact = over_orders(&Vec::from_iter((0..1 << players).map(worth)), 0);
        assert!(
            ours.len() == players && ours.iter().zip(exact).all(|(ours, exact)| (ours - exact).abs() < 1e-9)
        );
    }
}
