//! What the report opens with.

use super::*;
use crate::report::{report, section};

fn flags(workspace: &Workspace, arguments: &str) -> String {
    let page = report(workspace, arguments);
    assert!(page.contains("<main><section id=\"flags\">"));
    section(&page, "flags").replace("<bdi><code>", "`").replace("</code></bdi>", "`")
}

#[track_caller]
fn assert_flags(workspace: &Workspace, arguments: &str, expected: &[&str]) {
    let found = flags(workspace, arguments);
    assert!(expected.iter().all(|words| found.contains(words)), "{found}");
}

#[test]
fn a_sound_model_has_none_until_the_data_changes() {
    let workspace = with_homes(400);
    workspace.train("train.csv", "--features area,year,district --kernel se");
    for arguments in ["m", "m --data test.csv"] {
        assert!(!flags(&workspace, arguments).contains("warning"), "{}", flags(&workspace, arguments));
    }
    for (change, expected) in [
        (
            "y + CASE WHEN area > 0.85 THEN 8 * (noise - 0.5) ELSE 0 END AS y",
            &["Coverage fails", "the prediction is from"][..],
        ),
        ("CASE WHEN noise < 0.005 THEN -9999 ELSE y END AS y", &["Wild values", "-9999"]),
        ("20 + 10 * noise AS y", &["No better than the baseline"]),
        (
            "CASE WHEN noise < 0.1 THEN '<d9>' ELSE district END AS district",
            &["an unknown category", "&lt;d9&gt;"],
        ),
    ] {
        workspace.save("changed.csv", &format!("SELECT * REPLACE ({change}) FROM 'test.csv'"));
        assert_flags(&workspace, "m --data changed.csv", expected);
    }
}

#[test]
fn what_training_warned_of_is_flagged_without_data() {
    let workspace = with_homes(200);
    workspace.train("train.csv", &format!("--features noise {QUICK}"));
    assert_flags(&workspace, "m", &["no better than predicting the mean"]);
    workspace.save("leaky.csv", "SELECT y, 1.2 * y AS taxed, CASE WHEN noise < 0.01 THEN 99999 ELSE year END AS year FROM 'train.csv'");
    workspace.train("leaky.csv", QUICK);
    assert_flags(&workspace, "m", &["`taxed` by itself all but gives", "`year` has", "99999"]);
    // A plain model is checked on the data.
    workspace.train("leaky.csv", &format!("--method exact {QUICK}"));
    assert_flags(&workspace, "m --data leaky.csv", &["`taxed` by itself all but gives", "99999"]);
}

#[test]
fn a_model_whose_errors_grow_is_flagged_from_its_held_out_rows_or_along_a_feature() {
    let row = |_: usize, draws: &mut Draws| {
        let (a, b) = (draws.uniform(), draws.uniform());
        let noise = |at: f64| if at > 0.8 { 1.0 } else { 0.1 };
        format!("{a},{b},{},{}", 10.0 * a + noise(a) * draws.normal(), 10.0 * a + noise(b) * draws.normal())
    };
    let workspace = Workspace::new();
    workspace.write("train.csv", table("a,b,y,z", 0..600, row));
    workspace
        .write("theta.json", r#"{"length_scales": {"a": 2, "b": 20}, "signal_std": 10, "noise_std": 0.45}"#);
    workspace.train("train.csv", &format!("--features a,b {FIXED}"));
    assert_flags(&workspace, "m", &["Coverage fails", "held-out rows"]);
    workspace
        .dgp(&format!("train train.csv --model m --target z --features a,b --method exact {FIXED}"))
        .succeeds();
    assert_flags(&workspace, "m --data train.csv", &["Where `b` is from 0."]);
}
