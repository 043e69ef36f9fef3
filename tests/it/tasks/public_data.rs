//! The public tables of classes and counts.

use super::*;

#[test]
#[ignore = "needs the public data sets"]
fn five_tables_are_predicted_at_least_as_well_as_by_catboost() {
    for (set, options, metric, most) in [
        ("adult", "--target income", "log_loss", 0.2776),
        ("phoneme", "--target oral", "log_loss", 0.245),
        ("churn", "--target churn", "log_loss", 0.419),
        ("jobs", "--target class", "log_loss", 0.424),
        ("claims", "--target numclaims --task count --exposure exposure", "poisson_deviance", 0.3738),
    ] {
        let (workspace, [train, test]) =
            (Workspace::new(), ["train", "test"].map(|part| public_data(&format!("{set}/{part}.parquet"))));
        workspace
            .start(&[vec!["train", &train, "--model", "m"], options.split(' ').collect()].concat())
            .succeeds();
        assert_within(&workspace.sql(&format!("FROM evaluate(m, '{test}')"))[0], metric, 0.0..most);
    }
}
