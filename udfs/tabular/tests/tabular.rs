//! The numerics against closed forms and against each other.

use dgp_tabular::{
    Additive, Backfit, Refit, Scatter, Table, Term, fences, likest_plane, mean, neighbourhoods,
    root_mean_square,
};

/// A seeded stream that is uniform on 0 to 1.
fn uniforms(mut state: u64) -> impl FnMut() -> f64 {
    move || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        ((state >> 11) as f64 + 0.5) / (1u64 << 53) as f64
    }
}

fn normal(uniform: &mut impl FnMut() -> f64) -> f64 {
    (-2.0 * uniform().ln()).sqrt() * (std::f64::consts::TAU * uniform()).cos()
}

fn levels(column: usize, count: u32) -> Term {
    Term::levels(column, (0..count).map(f64::from).collect())
}

/// With equal groups, the best linear unbiased predictor shrinks each mean by 1 − MS(within)/MS(between).
#[test]
fn levels_are_shrunk_as_in_a_one_way_analysis_of_variance() {
    let (mut uniform, groups, each) = (uniforms(1), 400, 5);
    let truths: Vec<f64> = (0..groups).map(|_| 0.6 * normal(&mut uniform)).collect();
    let y: Vec<f64> = (0..groups * each).map(|row| truths[row / each] + normal(&mut uniform)).collect();
    let table =
        Table { rows: y.len(), width: 1, cells: (0..y.len()).map(|row| (row / each) as f64).collect() };
    let fit = Backfit::new(&[levels(0, groups as u32)], &table).fit(&y);

    let (means, centre): (Vec<f64>, _) =
        (y.chunks(each).map(|some| mean(some.to_vec())).collect(), mean(y.clone()));
    let within =
        mean((0..y.len()).map(|row| (y[row] - means[row / each]).powi(2))) * each as f64 / (each - 1) as f64;
    let kept = 1.0 - within / (each as f64 * mean(means.iter().map(|own| (own - centre).powi(2))));
    // The variances that are tried lie a factor of three apart.
    for (level, own) in means.iter().enumerate() {
        assert!(
            (fit.at(&[level as f64]) - centre - kept * (own - centre)).abs()
                < 0.15 * (own - centre).abs() + 0.01
        );
    }
    assert!((fit.doubt(&[-1.0], |_| true).new_levels - 0.6).abs() < 0.1);
}

#[test]
fn an_exact_line_is_found_and_goes_on_a_little_past_its_rows() {
    let mut uniform = uniforms(2);
    let mut table = Table::new(2);
    (0..40).for_each(|_| table.push([uniform(), uniform()]));
    let y: Vec<f64> = table.each_row().map(|row| 3.0 * row[0] - row[1]).collect();
    let terms = [0, 1].map(|column| Term::curve(column, &table.sorted(column), 4));
    let fit = Backfit::new(&terms, &table).fit(&y);
    assert!((fit.at(&[0.31, 0.77]) - 0.16).abs() < 1e-4 && (fit.at(&[1.2, 0.5]) - 3.1).abs() < 1e-3);
    assert!(
        (fit.at(&[1e9, -1e9]) - mean(y)).abs() < 1e-9 && fit.doubt(&[1e9, 0.5], |_| true).overshoot > 4.0
    );
}

fn totals(part: &Additive, table: &Table, y: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut sums = vec![0.0; part.statistics_count()];
    (0..table.rows).for_each(|row| part.statistics(table.row(row), y(row), |at, term| sums[at] += term));
    sums
}

#[test]
fn passes_carry_a_samples_fit_to_that_of_all_the_rows() {
    let (mut uniform, mut table, mut y) = (uniforms(3), Table::new(3), Vec::new());
    for _ in 0..20_000 {
        let (level, x) = ((500.0 * uniform()).floor(), uniform());
        // The columns are related, and one has gaps.
        let row = [level, level / 500.0 + 0.2 * x, if uniform() < 0.1 { f64::NAN } else { x }];
        y.push((level * level).sin() + (5.0 * row[1]).sin() + x + 0.5 * normal(&mut uniform));
        table.push(row);
    }
    let terms = [levels(0, 500), Term::curve(1, &table.sorted(1), 16), Term::curve(2, &table.sorted(2), 16)];
    let (whole, start) =
        (Backfit::new(&terms, &table).fit(&y), Backfit::new(&terms, &table.select(0..3000)).fit(&y[..3000]));
    let gap = |fit: &Additive| root_mean_square(table.each_row().map(|row| fit.at(row) - whole.at(row)));
    let mut refit = Refit::new(start.clone(), &totals(&start, &table, |row| y[row]), None);
    while let Some((part, with_targets)) = refit.question() {
        refit.answer(&totals(&part, &table, |row| if with_targets { y[row] } else { 0.0 }));
    }
    let (before, after) = (gap(&start), gap(&refit.finish()));
    assert!(before > 0.15 && after < 0.02, "{before} {after}");
}

#[test]
fn fences_catch_a_sentinel_and_spare_heavy_tails() {
    let mut false_alarms = 0;
    for seed in 0..200 {
        let mut uniform = uniforms(seed);
        let mut values: Vec<f64> = (0..500).map(|_| (2.0 * normal(&mut uniform)).exp()).collect();
        values.sort_by(f64::total_cmp);
        false_alarms += usize::from(fences(&values, 8.0).iter().any(|fence| fence.is_finite()));
        values[..5].fill(-9999.0);
        assert!((-9999.0..0.0).contains(&fences(&values, 8.0)[0]));
    }
    assert!(false_alarms <= 1, "{false_alarms}");
}

#[test]
fn scatter_finds_errors_that_grow_and_invents_none() {
    let (mut uniform, mut table) = (uniforms(4), Table::new(1));
    (0..2000).for_each(|_| table.push([uniform()]));
    let (terms, units) = ([Term::curve(0, &table.sorted(0), 8)], Vec::from_iter(0..table.rows));
    let [even, growing] = [0.0, 3.0].map(|growth| {
        let errors: Vec<f64> = table.column(0).map(|x| (growth * x).exp() * normal(&mut uniform)).collect();
        Scatter::fit(&terms, &table, &errors, &units)
    });
    let (scatter, _) = growing.unwrap();
    assert!(even.is_none() && ((scatter.size(&[0.9]) / scatter.size(&[0.1])).ln() - 2.4).abs() < 0.2);
}

#[test]
fn neighbourhoods_have_each_row_once_and_follow_the_short_length_scale() {
    let mut uniform = uniforms(5);
    let x: Vec<f64> = (0..2000).map(|_| uniform()).collect();
    let sets = neighbourhoods(&x, &[100.0, 0.1], (0..1000).collect(), 220);
    for set in &sets {
        let [low, high] =
            [f64::min, f64::max].map(|end| set.iter().map(|row| x[2 * row + 1]).reduce(end).unwrap());
        assert!(set.len() == 200 && high - low < 0.26);
    }
    let mut all = sets.concat();
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..1000));
}

#[test]
fn a_chequerboard_is_found_in_its_plane_and_noise_in_none() {
    let (mut uniform, rows) = (uniforms(9), 3000);
    let points = Table { rows, width: 5, cells: (0..5 * rows).map(|_| uniform()).collect() };
    let noise: Vec<f64> = (0..rows).map(|_| normal(&mut uniform)).collect();
    let board = |row: &[f64]| 2.0 * (20.0 * row[1]).sin() * (20.0 * row[4]).sin();
    let errors: Vec<f64> = points.each_row().zip(&noise).map(|(row, noise)| board(row) + noise).collect();
    // The board is half of the variance.
    let (plane, likeness) = likest_plane(&points, &[0, 1, 2, 3, 4], &errors).unwrap();
    assert!(plane == [1, 4] && (0.38..0.52).contains(&likeness), "{plane:?} {likeness}");
    assert!(likest_plane(&points, &[0, 1, 2, 3, 4], &noise).unwrap().1 < 0.06);
    assert_eq!(likest_plane(&points, &[0, 1], &vec![1.0; rows]), None);
}

/// Each column is 0.9 of the one before, and one in seven matters. On these tables scikit-learn's `LassoCV` has an
/// error of 1.447.
#[test]
fn correlated_columns_that_outnumber_the_rows_share_the_credit() {
    let (width, mut uniform) = (150, uniforms(4));
    let slopes: Vec<f64> =
        (0..width).map(|column| if column % 7 == 3 { 0.7 * normal(&mut uniform) } else { 0.0 }).collect();
    let mut draw = |rows: usize| {
        let (mut table, mut y) = (Table::new(width), Vec::new());
        for row in 0..rows {
            let mut value = normal(&mut uniform);
            table.push((0..width).map(|_| {
                value = 0.9 * value + 0.19f64.sqrt() * normal(&mut uniform);
                value
            }));
            y.push(
                table.row(row).iter().zip(&slopes).map(|(x, slope)| x * slope).sum::<f64>()
                    + normal(&mut uniform),
            );
        }
        (table, y)
    };
    let (fresh, actual) = draw(500);
    let errors = (0..4).map(|_| {
        let (table, y) = draw(80);
        let terms: Vec<Term> =
            (0..width).map(|column| Term::curve(column, &table.sorted(column), 3)).collect();
        let fit = Backfit::new(&terms, &table).fit(&y);
        root_mean_square(fresh.each_row().zip(&actual).map(|(row, y)| y - fit.at(row)))
    });
    let error = mean(errors);
    assert!(error < 1.1 * 1.447, "{error}");
}
