//! A target that counts events, over an exposure.

use super::*;

const OPTIONS: &str = "--features a,b --task count --exposure years";

#[test]
fn counts_have_a_proportional_mean_and_whole_bounds_that_hold() {
    for (rate, scatter, most_covered) in [(0.3, 0.0, 1.0), (40.0, 0.0, 0.975), (40.0, 0.7, 0.975)] {
        let workspace =
            Workspace::with_table("a,b,years,y,truth", 1500, |_, draws| count_row(rate, scatter, draws));
        assert_eq!(workspace.fit(OPTIONS), "");
        let whole =
            "predicted_y_lower = floor(predicted_y_lower) AND predicted_y_upper = floor(predicted_y_upper)";
        assert_eq!(
            workspace.over_test(&format!("bool_and({whole} AND predicted_y_lower >= 0 AND predicted_y > 0)")),
            1.0
        );
        assert_within(&workspace.tested(), "coverage", 0.93..most_covered);
        assert_close(&[workspace.over_test("sum(predicted_y) / sum(truth)")], &[1.0], 0.05);
        assert!(workspace.over_test("avg(abs(ln(predicted_y / truth)))") < 0.3);
        workspace.save("tripled.csv", "SELECT a, b, 3 * years AS years FROM 'test.csv'");
        let tripled = Vec::from_iter(
            column(&workspace.predict("test.csv"), "predicted_y").iter().map(|mean| 3.0 * mean),
        );
        assert_close(&column(&workspace.predict("tripled.csv"), "predicted_y"), &tripled, 1e-12);
        workspace.assert_metrics(&[("Poisson deviance", "poisson_deviance")]);
        assert!(report(&workspace, "m").contains("for one unit of"));
    }
}

#[test]
fn the_intervals_of_a_few_counts_hold_on_average() {
    let mut coverages = Vec::new();
    for (rows, seed) in [6, 10, 20].into_iter().flat_map(|rows| (1..=6).map(move |seed| (rows, 1000 * seed)))
    {
        let workspace = Workspace::new();
        for (name, rows) in [("train.csv", seed..seed + rows), ("test.csv", 0..300)] {
            workspace.write(name, table("a,b,years,y,truth", rows, |_, draws| count_row(20.0, 0.5, draws)));
        }
        workspace.fit(OPTIONS);
        coverages.push(number(&workspace.tested(), "coverage"));
    }
    assert!(coverages.iter().sum::<f64>() > 0.9 * coverages.len() as f64, "{coverages:?}");
}

#[test]
fn a_bad_count_or_exposure_names_its_row() {
    let workspace = Workspace::new();
    for (count, years, message) in [
        ("-1", "1", "the count `y` is -1 in row 8 (where `a` is `7`"),
        ("2.5", "1", "the count `y` is 2.5 in row 8"),
        ("1", "0", "the exposure `years` is 0 in row 8"),
        ("0", "-2", "the exposure `years` is -2 in row 8"),
        ("0", "", "the exposure `years` is NULL or not finite in row 8"),
    ] {
        let line = |row: usize, _: &mut Draws| {
            if row == 7 { format!("7,1,{years},{count}") } else { format!("{row},{},1,{}", row % 3, row % 4) }
        };
        workspace.write("train.csv", table("a,b,years,y", 0..20, line));
        workspace.dgp(&format!("train train.csv --target y --model m {OPTIONS}")).fails(2, message);
    }
}
