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
    let (workspace, folder) = (Workspace::new(), project_file("tests/models/format-1-many-cells"));
    assert!(number(&workspace.sql(&format!("FROM model_info('{folder}/local')"))[0], "experts") > 512.0);
    let expected = json_lines(&std::fs::read_to_string(format!("{folder}/local.jsonl")).unwrap());
    let found = workspace.sql(&format!("FROM predict('{folder}/local', '{folder}/rows.jsonl')"));
    for name in ["predicted_y", "predicted_y_std", "predicted_y_lower", "predicted_y_upper"] {
        assert_close(&column(&found, name), &column(&expected, name), 1e-9);
    }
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
