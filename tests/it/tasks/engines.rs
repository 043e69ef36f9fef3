//! Results do not depend on the threads, the order of the rows or the engine.

use super::*;
use crate::cluster::Cluster;

#[test]
fn every_task_gives_the_same_on_one_thread_and_on_a_cluster_in_another_order() {
    let cluster = Cluster::start(2);
    for (rows, options) in [
        (26_000, "--target kind --weight w"),
        (700, "--target y --exposure years"),
        (1500, "--target truth --weight w --noise years"),
    ] {
        let mut workspace = Workspace::with_table("a,b,years,y,truth,kind,w", rows, |row, draws| {
            let counted = count_row(3.0, 0.3, draws);
            let count: usize = counted.split(',').nth(3).unwrap().parse().unwrap();
            format!("{counted},k{},{}", (count / 3).min(2), row % 4)
        });
        workspace.save("sorted.parquet", "SELECT * FROM 'train.csv' ORDER BY b");
        let run = |workspace: &Workspace, data: &str| {
            let quick = "--features a,b --model m --expert-rows 64 --kernel se --max-iterations 2";
            workspace.dgp(&format!("train {data} {options} {quick}")).succeeds();
            (workspace.sql("FROM predict(m, 'test.csv') ORDER BY a"), workspace.tested())
        };
        let (predictions, metrics) = run(&workspace, "train.csv --threads 1");
        workspace.use_cluster(&cluster);
        let on_cluster = run(&workspace, "sorted.parquet --memory-limit 256MB");
        assert!(on_cluster.0 == predictions, "{options}: {} is not {}", on_cluster.0[0], predictions[0]);
        for (name, value) in metrics.as_object().unwrap().iter().filter(|(_, value)| value.is_number()) {
            assert_close(&[number(&on_cluster.1, name)], &[value.as_f64().unwrap()], 1e-12);
        }
    }
}
