//! Stored models of every released format keep opening, and keep their predictions.

use crate::cluster::files_below;
use crate::support::*;

/// `tests/models/README.md` says how these were made.
const FORMATS: [&str; 2] = ["format-1", "format-2"];

#[test]
fn stored_models_predict_what_they_did_when_trained() {
    let workspace = Workspace::new();
    for folder in FORMATS.map(|format| project_file(&format!("tests/models/{format}"))) {
        for method in ["local", "rbcm", "grbcm", "fitc"] {
            let expected = json_lines(&std::fs::read_to_string(format!("{folder}/{method}.jsonl")).unwrap());
            let found =
                workspace.sql(&format!("SELECT * FROM predict('{folder}/{method}', '{folder}/rows.jsonl')"));
            assert_same_predictions(&found, &expected, 1e-9);
            assert_close(&column(&found, "predicted_y_lower"), &column(&expected, "predicted_y_lower"), 1e-9);
            assert_eq!(workspace.sql(&format!("SELECT * FROM feature_info('{folder}/{method}')")).len(), 3);
        }
    }
}

#[test]
fn a_model_of_format_1_with_many_cells_routes_as_it_did() {
    assert!(number(&assert_local_predicts_as_it_did("format-1-many-cells"), "experts") > 512.0);
}

#[test]
fn an_adapted_model_predicts_as_it_did() {
    let info = assert_local_predicts_as_it_did("format-2-adapted");
    assert!(info["transform"] == "log" && info["global_part"] != "none", "{info}");
    // The baseline is the mean prediction over the sample that it keeps.
    let folder = project_file("tests/models/format-2-adapted");
    let explained =
        format!("SELECT baseline FROM explain_predict('{folder}/local', '{folder}/rows.jsonl') LIMIT 1");
    assert_close(
        &column(&Workspace::new().sql(&explained), "baseline"),
        &[number(&info, "target_mean")],
        0.05,
    );
}

#[test]
fn a_model_of_series_forecasts_and_judges_as_it_did() {
    let (workspace, folder) = (Workspace::new(), project_file("tests/models/format-2-series"));
    let expected = json_lines(&std::fs::read_to_string(format!("{folder}/series.jsonl")).unwrap());
    let found =
        workspace.sql(&format!("FROM predict('{folder}/series', '{folder}/rows.jsonl', components => true)"));
    for name in
        ["predicted_y", "predicted_y_std", "predicted_y_lower", "predicted_y_upper", "trend", "inputs"]
    {
        assert_close(&column(&found, name), &column(&expected, name), 1e-7);
    }
}

#[test]
fn models_of_classes_counts_and_known_errors_predict_as_they_did() {
    let (workspace, folder) = (Workspace::new(), project_file("tests/models/format-2-tasks"));
    for model in ["classes", "counts", "noise"] {
        let expected = json_lines(&std::fs::read_to_string(format!("{folder}/{model}.jsonl")).unwrap());
        let found = workspace.sql(&format!("FROM predict('{folder}/{model}', '{folder}/rows.jsonl')"));
        for (name, _) in expected[0].as_object().unwrap().iter().filter(|(_, value)| value.is_number()) {
            assert_close(&column(&found, name), &column(&expected, name), 1e-9);
        }
    }
}

/// Gives the row of `model_info`.
fn assert_local_predicts_as_it_did(name: &str) -> serde_json::Value {
    let (workspace, folder) = (Workspace::new(), project_file(&format!("tests/models/{name}")));
    let expected = json_lines(&std::fs::read_to_string(format!("{folder}/local.jsonl")).unwrap());
    let found = workspace.sql(&format!("FROM predict('{folder}/local', '{folder}/rows.jsonl')"));
    for name in ["predicted_y", "predicted_y_std", "predicted_y_lower", "predicted_y_upper"] {
        assert_close(&column(&found, name), &column(&expected, name), 1e-9);
    }
    workspace.sql(&format!("FROM model_info('{folder}/local')")).remove(0)
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let workspace = Workspace::with_waves(20, 1);
    workspace.train("train.parquet", FIXED);
    let headed = files_below(&workspace.path("models"))
        .into_iter()
        .filter(|name| name.contains("/log/") || name.ends_with("manifest.json"));
    for name in headed.map(|name| format!("models/{name}")) {
        let json = std::fs::read_to_string(workspace.path(&name)).unwrap();
        workspace.write(&name, json.replace(r#""format_version": 2"#, r#""format_version": 99"#));
        workspace.dgp("predict test.parquet --model m").fails(2, "has model format 99");
        workspace.write(&name, json);
    }
}
