//! Tables of many series.

use super::*;
use crate::cluster::Cluster;

/// Shops whose sizes span six powers of ten. The last day of each is 2 earlier than that of the one before.
fn shops(workspace: &Workspace, count: usize, more: &str) {
    let line = |row: usize, draws: &mut Draws| {
        let (shop, at) = (row % count, row / count);
        let y = 10f64.powi(shop as i32 % 7 - 3) * (20.0 + weekly(at) + 0.3 * draws.normal());
        format!("{},{shop},\"k,{}\",{},{y}", day(at + 70 - 2 * (shop % 4) * 7), shop % 2, shop * shop)
    };
    workspace.write("train.csv", table("t,shop,kind,area,y", 0..70 * count, line) + more);
}

#[test]
fn series_differ_in_length_scale_and_end_and_short_ones_borrow() {
    let workspace = Workspace::new();
    let short = (0..3).map(|at| format!("{},100,'-new,1,{}\n", day(at), 3.0 * (20.0 + weekly(at))));
    let zeros = (0..40).map(|at| format!("{},101,,1,0\n", day(at)));
    shops(&workspace, 14, &String::from_iter(short.chain(zeros)));
    assert_eq!(workspace.learn("--series shop,kind"), "");
    let rows = workspace.forecast(7);
    assert_eq!((rows.len(), &rows[0]["kind"]), (16 * 7, &Value::from("k,0")));
    for (shop, rows) in rows.chunks(7).enumerate() {
        let (means, lower) = (column(rows, "predicted_y"), column(rows, "predicted_y_lower"));
        let (first, size, slack) = match shop {
            14 => (3, 3.0, 2.0),
            15 => (40, 0.0, 0.0),
            _ => (140 - 14 * (shop % 4), 10f64.powi(shop as i32 % 7 - 3), 0.5),
        };
        assert_eq!(rows[0]["t"], day(first).to_string());
        let miss = largest_miss(&means, |row| size * (20.0 + weekly(first + row)));
        assert!(miss <= slack * size && lower.iter().all(|lower| *lower >= 0.0), "{shop}: {means:?}");
    }
    assert_eq!(rows[14 * 7]["kind"], "-new");
    assert!(rows[15 * 7]["kind"].is_null() && number(&rows[15 * 7], "predicted_y_upper") < 0.01);
}

#[test]
fn an_unknown_key_gets_a_warning_and_the_spread_of_all_the_series() {
    let workspace = Workspace::new();
    shops(&workspace, 7, "");
    workspace.learn("--series shop --features t");
    workspace.write("test.csv", format!("shop,t\n3.0,{0}\n77,{0}\n3,\n", day(100)));
    let warnings = workspace.warnings("predict test.csv --model m");
    assert!(
        warnings.contains("1 of 3 rows belong to a series that is unknown to m@1, such as `77` for `shop`"),
        "{warnings}"
    );
    assert!(warnings.contains("1 of 3 rows have no `t`"), "{warnings}");
    let rows = workspace.predict("test.csv");
    assert_within(&rows[0], "predicted_y", 18.0..20.0);
    assert!(
        rows[1..]
            .iter()
            .all(|row| number(row, "predicted_y_lower") < 0.1 && number(row, "predicted_y_upper") > 2e4),
        "{rows:?}"
    );
    assert_within(&workspace.sql("FROM drift(m, 'test.csv')")[0], "uncertain", 0.6..0.7);
    workspace.write("test.csv", format!("shop,t\n77,{}\n", day(100)));
    workspace.dgp("predict test.csv --model m --strict").fails(2, "such as `77` for `shop`");
}

#[test]
fn rare_sales_keep_their_mean_and_falling_ones_stop_at_zero() {
    let workspace = Workspace::new();
    let line = |row: usize, draws: &mut Draws| {
        let (item, at) = (row % 31, row / 31);
        let y = if item == 30 {
            120.5 - at as f64
        } else {
            f64::from(draws.below(10) == 0) * (1 + draws.below(5)) as f64
        };
        format!("{},{item},{y}", day(at))
    };
    workspace.write("train.csv", table("t,item,y", 0..31 * 120, line));
    workspace.learn("--series item");
    let rows = workspace.forecast(28);
    let means = column(&rows, "predicted_y");
    let mean = means[..30 * 28].iter().sum::<f64>() / (30.0 * 28.0);
    assert!((0.24..0.38).contains(&mean) && means[30 * 28 + 10] < 1.5, "{mean} {:?}", &means[30 * 28..]);
    assert!(column(&rows, "predicted_y_lower").iter().all(|lower| *lower >= 0.0));
}

#[test]
fn forecasts_are_the_same_whatever_the_order_the_threads_and_the_engine() {
    let (mut workspace, cluster) = (Workspace::new(), Cluster::start(2));
    shops(&workspace, 140, "");
    workspace.sql(&format!(
        "COPY (SELECT * FROM 'train.csv' WHERE y < 1 ORDER BY y) TO 'parts/1.parquet';
         COPY (SELECT * FROM 'train.csv' WHERE y >= 1 ORDER BY y DESC) TO 'parts/2.parquet';
         COPY (SELECT shop, t FROM 'train.csv' WHERE t > '{}' AND shop % 8 = 0) TO 'asked/1.parquet';
         COPY (SELECT shop + 1 AS shop, t FROM 'train.csv' WHERE t > '{0}') TO 'asked/2.parquet'",
        day(136)
    ));
    let results = |workspace: &Workspace, data: &str, options: &str| {
        workspace.train(data, &format!("--time t --series shop --max-iterations 2 {options}"));
        let sql = "FROM forecast(m, horizon => 3, components => true); FROM evaluate(m); FROM predict(m, 'asked/') ORDER BY shop, t";
        workspace.sql(sql)
    };
    let expected = results(&workspace, "train.csv", "--threads 1");
    assert!(expected.len() > 140 * 3 + 100);
    assert_eq!(results(&workspace, "parts/", "--threads 3 --tree 4,4,8"), expected);
    workspace.use_cluster(&cluster);
    assert_eq!(results(&workspace, "parts/", ""), expected);
    // A plan that cannot be sent runs in the driver, with a warning.
    for command in [
        "train parts/ --target y --time t --series shop --model m --max-iterations 0",
        "forecast --model m",
        "predict asked/ --model m",
    ] {
        assert_eq!(workspace.warnings(command), "");
    }
    workspace.dgp("forecast --model m --horizon 2 -o out/").succeeds();
    workspace.dgp("predict asked/ --model m -o scored/").succeeds();
    assert_eq!(workspace.sql("SELECT count(*) AS n FROM 'out/'")[0]["n"], 280);
}

#[test]
fn the_nightly_pipeline_promotes_only_what_beats_the_last_season() {
    let workspace = Workspace::new();
    let night = |last: usize, y: &dyn Fn(usize, &mut Draws) -> f64| {
        let line =
            |row: usize, draws: &mut Draws| format!("{},{},{}", day(row / 4), row % 4, y(row / 4, draws));
        workspace.write("shop/sales/all.csv", table("day,shop,sold", 0..4 * (last + 1), line));
        workspace.start(&[
            "run",
            &project_file("pipelines/forecast.sql"),
            "--param",
            "root=shop",
            "--param",
            &format!("day={}", day(last)),
        ])
    };
    night(99, &|at, draws| sales(at) + draws.normal()).succeeds();
    let rows = workspace.sql("FROM 'shop/forecasts/' ORDER BY day");
    assert_eq!(
        (rows.len(), &rows[0]["day"], &rows[0]["made"]),
        (4 * 28, &day(100).to_string().into(), &day(99).to_string().into())
    );
    // After a long fall that stops dead, nothing beats repeating the last week.
    night(100, &|at, draws| if at < 70 { 500.0 - 3.0 * at as f64 + draws.normal() } else { 290.0 })
        .fails(3, "worse than repeating the last season");
    assert_eq!(workspace.rows("models show demand")[0]["version"], 1);
}
