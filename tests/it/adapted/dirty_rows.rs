//! Repeated rows, exact regions and wild values.

use super::*;

#[test]
fn repeated_rows_do_not_drive_the_noise_to_zero() {
    for (every, copies) in [(3, 2), (1, 12)] {
        let workspace = Workspace::with_table("a,b,y", 600, |row, draws| {
            let line = joined(two_effects(draws));
            vec![line; if row % every == 0 && row < FRESH { copies } else { 1 }].join("\n")
        });
        assert!(workspace.fit("").contains("repeat another row exactly"));
        let tested = workspace.tested();
        assert_within(&workspace.info(), "noise_std", 0.25..0.35);
        assert_within(&tested, "rmse", 0.28..0.33);
        assert_within(&tested, "coverage", 0.92..0.98);
    }
}

#[test]
fn rows_that_are_equal_by_chance_all_count() {
    let workspace = Workspace::with_table("a,b,y", 4000, |_, draws| {
        let [a, b] = [draws.below(10), draws.below(10)].map(|value| value as f64);
        joined([a, b, f64::from(draws.uniform() < 0.02 * a)])
    });
    assert_eq!(workspace.fit("--expert-rows 300"), "");
    assert_within(
        &workspace.sql("SELECT avg(predicted_y) AS mean FROM predict(m, 'test.csv')")[0],
        "mean",
        0.07..0.11,
    );
}

#[test]
fn a_region_where_the_target_is_exact_leaves_the_rest_sane() {
    for is_on_a_grid in [false, true] {
        let workspace = Workspace::with_table("x,y", 800, |_, draws| match 4.0 * draws.uniform() - 2.5 {
            x @ ..0.0 => joined([if is_on_a_grid { (10.0 * x).floor() / 10.0 } else { x }, 0.0]),
            x => joined([x, (2.0 * x).sin() + 0.5 * draws.normal()]),
        });
        workspace.fit("");
        let extremes = &workspace.sql(
            "SELECT max(abs(predicted_y)) AS mean, max(predicted_y_std) AS std FROM predict(m, 'test.csv')",
        )[0];
        assert_within(extremes, "mean", 0.8..1.5);
        assert_within(extremes, "std", 0.4..1.2);
        assert_within(&workspace.tested(), "rmse", 0.26..0.35);
    }
}

#[test]
fn a_few_wild_values_spoil_only_their_own_rows_and_are_named() {
    for (column, wild, every, words) in [
        (2, 350_000.0, 1000, "`y` has 1 value far from all the others, such as 350000"),
        (2, -9999.0, 100, "`y` has 7 values far from all the others, such as -9999"),
        (0, 9.97e36, 1000, "`a` has 1 value far from all the others, such as 9.97e36"),
        (1, -9.97e36, 100, "`b` has 7 values far from all the others, such as -9.97e36"),
        (2, 45.0, 1000, "left out 1 row whose `y` is far from what all the other rows predict, such as 45"),
    ] {
        let workspace = Workspace::with_table("a,b,y", 700, |row, draws| {
            let mut cells = two_effects(draws);
            if row % every == 7 && row < FRESH {
                cells[column] = wild;
            }
            joined(cells)
        });
        let warnings = workspace.fit("");
        assert!(
            warnings.contains(words) && (wild == 45.0 || warnings.contains("--null-values")),
            "{warnings}"
        );
        let tested = workspace.tested();
        assert_within(&tested, "rmse", 0.28..0.335);
        assert_within(&tested, "interval_score", 1.2..1.65);
        assert_eq!(workspace.warnings("predict train.csv --model m").contains("a wild value"), column < 2);
    }
}

#[test]
fn one_wrong_row_in_a_noiseless_wave_spoils_no_other() {
    let workspace = Workspace::with_table("x,y", 1500, |row, draws| {
        let x = 20.0 * draws.uniform();
        joined([x, x.sin() + f64::from(row == 9)])
    });
    assert!(workspace.fit("").contains("left out 1 row"));
    assert_within(&workspace.tested(), "rmse", 0.0..1e-3);
}

#[test]
fn outliers_that_are_too_many_to_leave_out_are_named() {
    let workspace = Workspace::with_table("x,y", 900, |row, draws| {
        let x = 20.0 * draws.uniform();
        joined([x, x + 0.1 * draws.normal() + if row % 45 == 0 { 8.0 } else { 0.0 }])
    });
    let warnings = workspace.fit("");
    assert!(warnings.contains("kept at least 20 rows whose `y` is far from"), "{warnings}");
    assert_eq!(workspace.info()["rows"], 900);
}

#[test]
fn heavy_tails_jumps_and_rare_kinds_of_row_are_not_wild() {
    type Target = fn(f64, bool, &mut Draws) -> f64;
    let targets: [Target; 4] = [
        |x, is_rare, _| f64::from(is_rare && x < 0.2),
        |x, _, draws| x + (1.0 - draws.uniform()).powf(-0.6),
        |x, _, draws| f64::from(x > 0.5) + 1e-3 * draws.normal(),
        |x, is_rare, draws| x + 0.1 * draws.normal() + if is_rare { 500.0 } else { 0.0 },
    ];
    for target in targets {
        let workspace = Workspace::with_table("x,kind,y", 800, |row, draws| {
            let (x, is_rare) = (draws.uniform(), row % 50 == 0);
            format!("{x},{},{}", if is_rare { "rare" } else { "usual" }, target(x, is_rare, draws))
        });
        let warnings = workspace.fit("");
        assert!(!warnings.contains("far from"), "{warnings}");
        let ratio =
            &workspace.sql("SELECT avg(predicted_y) / avg(y) AS ratio FROM predict(m, 'train.csv')")[0];
        assert_within(ratio, "ratio", 0.9..1.2);
    }
}
