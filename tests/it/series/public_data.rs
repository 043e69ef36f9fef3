//! Forecasts of public series from rolling origins, as benches/series.py makes them.

use super::*;

#[test]
#[ignore = "needs the public data sets"]
fn rolling_forecasts_of_five_sets() {
    for (set, mase, msis) in [
        ("co2", 0.345, 2.1),
        ("passengers", 0.7, 4.0),
        ("ridership", 0.62, 7.3),
        ("bikes", 0.78, 7.2),
        ("tourism", 0.98, 6.4),
    ] {
        let about: Value =
            serde_json::from_slice(&std::fs::read(public_data(&format!("{set}/about.json"))).unwrap())
                .unwrap();
        let [time, target] = ["time", "target"].map(|name| about[name].as_str().unwrap());
        let keys: Vec<_> = about["by"].as_array().unwrap().iter().map(|key| key.to_string()).collect();
        let (horizon, season) =
            (number(&about, "horizon"), about["seasons"].as_array().unwrap().last().unwrap());
        let workspace = Workspace::new();
        let mut sql = format!(
            "CREATE TABLE t AS SELECT *, concat_ws('/', ''{keys}) AS key, CAST(\"{target}\" AS DOUBLE) AS actual,
                 dense_rank() OVER (ORDER BY \"{time}\" DESC) AS back FROM '{files}';",
            keys = String::from_iter(keys.iter().map(|key| format!(", {key}"))),
            files = public_data(&format!("{set}/*.parquet"))
        );
        for origin in (1..=about["origins"].as_u64().unwrap()).map(|origin| origin as f64 * horizon) {
            sql += &format!(
                "CREATE OR REPLACE MODEL m OPTIONS (target = '{target}', time = '{time}', series = [{keys}])
                 AS SELECT * EXCLUDE (key, actual, back) FROM t WHERE back > {origin};
                 WITH changes AS (SELECT key, actual - lag(actual, {season}) OVER (PARTITION BY key ORDER BY back) AS change FROM t WHERE back > {origin}),
                      scales AS (SELECT key, avg(abs(change)) AS scale FROM changes GROUP BY key),
                      scored AS (SELECT *, greatest(p_lower - actual, actual - p_upper, 0) AS miss
                                 FROM predict(m, (SELECT * FROM t WHERE back <= {origin} AND back > {origin} - {horizon}), prefix => 'p'))
                 SELECT avg(abs(actual - p) / scale) AS mase, avg((p_upper - p_lower + 40 * miss) / scale) AS msis,
                        avg(CAST(miss = 0 AS INT)) AS coverage FROM scored JOIN scales USING (key);",
                keys = keys.join(", ")
            );
        }
        let origins = workspace.sql(&sql);
        let found = ["mase", "msis", "coverage"]
            .map(|name| column(&origins, name).iter().sum::<f64>() / origins.len() as f64);
        println!("{set}: {found:?}");
        assert!(found[0] <= mase && found[1] <= msis && found[2] >= 0.9, "{set}: {found:?}");
    }
}
