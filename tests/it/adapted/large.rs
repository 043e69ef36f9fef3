//! Tables that the driver cannot hold, whose global part is fitted by aggregates.

use super::*;
use crate::cluster::Cluster;

/// A sample of this sees each item about eight times, and the whole table twenty.
fn sale(row: usize, draws: &mut Draws) -> String {
    let (item, price) = (draws.below(3000), draws.uniform());
    let shop = (item / 10 + draws.below(30)) % 300;
    let y = effect(item) + effect(shop + 5000) + 2.0 * price + 0.5 * draws.normal();
    format!("i{item},s{shop},{},{y}", if row == 77 { 1e9 } else { price })
}

#[test]
fn thousands_of_levels_are_fitted_on_all_the_rows_alike_on_a_cluster_and_in_any_order() {
    let mut workspace = Workspace::with_table("item,shop,price,y", 60_000, sale);
    let options = "--expert-rows 64 --kernel se --max-iterations 3";
    assert!(workspace.fit(options).contains("`price` has 1 value far from all the others"));
    // The noise is 0.5.
    assert_within(&workspace.info(), "rmse", 0.5..0.525);
    let embedded = workspace.predict("test.csv");

    let cluster = Cluster::start(2);
    workspace.save("sorted.parquet", "SELECT * FROM 'train.csv' ORDER BY y");
    workspace.use_cluster(&cluster);
    workspace.train("sorted.parquet", &format!("{options} --memory-limit 256MB"));
    assert_same_predictions(&workspace.predict("test.csv"), &embedded, 1e-12);
}

#[test]
fn groups_copies_and_a_transform_give_the_same_on_a_cluster() {
    let mut workspace = Workspace::with_table("site,a,b,y", 8400, |row, draws| {
        vec![format!("{},{}", row / 30, joined(two_effects(draws))); 1 + row % 2].join("\n")
    });
    let predict = |workspace: &Workspace| {
        ["--group site --expert-rows 64 --kernel se", "--method rbcm --transform log --expert-rows 64"].map(
            |options| {
                workspace.fit(&format!("{options} --max-iterations 2"));
                workspace.sql("FROM predict(m, (SELECT * FROM 'test.csv' WHERE site % 10 = 0)) ORDER BY y")
            },
        )
    };
    let (embedded, cluster) = (predict(&workspace), Cluster::start(2));
    workspace.use_cluster(&cluster);
    predict(&workspace)
        .iter()
        .zip(&embedded)
        .for_each(|(found, expected)| assert_same_predictions(found, expected, 1e-12));
}

#[test]
fn the_aggregate_gives_the_sums_that_plain_sql_does() {
    let (workspace, part) = (
        Workspace::with_waves(200, 1),
        r#"{"intercept": 1, "effects": [{"term": {"column": 1, "shape": "curve", "points": [-2, 2]}, "weights": [0, 8, 0, 0]}]}"#,
    );
    let sums = |part: &str| {
        format!(
            "SELECT unnest(gp_totals(gp_additive(rows, '{part}'))) AS total
             FROM (SELECT gp_pack(gp_point(a, b), y) AS rows FROM 'train.parquet' GROUP BY a > 0)"
        )
    };
    let by_hand = workspace.sql(
        "SELECT unnest([count(*), sum(r), sum(r * r), sum((1 - s) * r), sum((1 - s) * (1 - s)), sum((1 - s) * s), sum(s * r), sum(s * s)]) AS total
         FROM (SELECT (b + 2) / 4 AS s, y - 1 - 2 * (b + 2) AS r FROM 'train.parquet')",
    );
    assert_close(&column(&workspace.sql(&sums(part)), "total")[..8], &column(&by_hand, "total"), 1e-6);
    for (from, to, message) in
        [("\"column\": 1", "\"column\": 2", "a column below 2"), ("curve", "wave", "not usable")]
    {
        workspace.start(&["sql", "-c", &sums(&part.replace(from, to))]).fails(2, message);
    }
}
