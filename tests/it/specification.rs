//! A stored model's predictions follow its specification, and not constants of the program.

use serde_json::{Value, json};
use twox_hash::XxHash3_64;

use crate::cluster::files_below;
use crate::support::*;

/// The model `./local` of a workspace, with a manifest that can be replaced.
struct Stored {
    workspace: Workspace,
    manifest: Value,
}

impl Stored {
    fn new(workspace: Workspace) -> Self {
        let mut stored = Self { workspace, manifest: Value::Null };
        stored.manifest = stored.read("manifest.json").1;
        stored
    }

    fn read(&self, ending: &str) -> (String, Value) {
        let name = files_below(&self.workspace.path("local")).into_iter().find(|name| name.ends_with(ending));
        let name = format!("local/{}", name.unwrap());
        let json = serde_json::from_slice(&std::fs::read(self.workspace.path(&name)).unwrap()).unwrap();
        (name, json)
    }

    /// Stores the original manifest, with another value at one place of the specification.
    fn change(&self, pointer: &str, value: Value) {
        let mut manifest = self.manifest.clone();
        *manifest["specification"].pointer_mut(pointer).expect(pointer) = value;
        let (json, (log, mut entry)) = (manifest.to_string(), self.read("0000000001.json"));
        entry["versions"][0]["manifest"]["xxh3"] =
            format!("{:016x}", XxHash3_64::oneshot(json.as_bytes())).into();
        self.workspace.write(&self.read("manifest.json").0, json);
        self.workspace.write(&log, entry.to_string());
    }

    fn upper_ends(&self) -> Vec<f64> {
        column(&self.workspace.sql("FROM predict('./local', 'rows.jsonl')"), "predicted_y_upper")
    }
}

fn leaves(root: &Value, pointer: String) -> Vec<String> {
    match root.pointer(&pointer).unwrap().as_object() {
        Some(fields) => fields.keys().flat_map(|name| leaves(root, format!("{pointer}/{name}"))).collect(),
        None => vec![pointer],
    }
}

#[test]
fn each_stored_constant_decides_the_predictions() {
    let workspace = Workspace::new();
    workspace.sql(&std::fs::read_to_string(project_file("tests/models/many_cells.sql")).unwrap());
    let large_experts = Workspace::with_waves(3000, 40);
    large_experts.sql(
        "CREATE MODEL './local' OPTIONS (target = 'y', expert_rows = 256, max_iterations = 0) AS FROM 'train.parquet';
         COPY (FROM 'test.parquet') TO 'rows.jsonl'",
    );
    let models = [large_experts, workspace].map(Stored::new);
    let (specification, before) =
        (&models[0].manifest["specification"], models.each_ref().map(Stored::upper_ends));
    let mut pointers = vec!["/calibration/fade_power".to_string(), "/calibration/quantile_step".to_string()];
    pointers.extend(leaves(specification, "/method/constants".into()));
    // This one must agree with the classes, so it has no other value.
    let further = pointers.remove(pointers.iter().position(|name| name.ends_with("/further")).unwrap());
    models[0].change(&further, json!(1));
    models[0].workspace.dgp("predict rows.jsonl --model ./local").fails(2, "number of latent functions");
    assert!(pointers.len() >= 15);
    for pointer in pointers {
        let other = match specification.pointer(&pointer).unwrap().as_u64() {
            Some(_) if pointer.ends_with("power") => json!(1),
            Some(whole) => json!(whole - 1),
            // It cancels out, unless the weights become too large for the sums.
            None if pointer.ends_with("weight_unit") => json!(1e14),
            None => json!(0.7),
        };
        let moves = |(stored, before): (&Stored, &Vec<f64>)| {
            stored.change(&pointer, other.clone());
            stored.upper_ends().iter().zip(before).any(|(a, b)| (a - b).abs() > 1e-8)
        };
        assert!(models.iter().zip(&before).any(moves), "{pointer} does not move the predictions");
    }
}

#[test]
fn the_words_for_a_missing_value_are_the_models_own() {
    let workspace = Workspace::new();
    let rows = (0..40).map(|row| format!("{},{}\n", ["a", "b", "NA"][row % 3], row % 3 * 10 + row % 2));
    workspace.write("train.csv", format!("kind,y\n{}", rows.collect::<String>()));
    workspace.sql("CREATE MODEL './local' OPTIONS (target = 'y') AS FROM 'train.csv'");
    let stored = Stored::new(workspace);
    let query = "FROM predict('./local', (FROM (VALUES ('n/a'), ('void'), (NULL)) AS t(kind)))";
    let like_null = || {
        let predicted = column(&stored.workspace.sql(query), "predicted_y");
        [predicted[0] == predicted[2], predicted[1] == predicted[2]]
    };
    assert_eq!(like_null(), [true, false]);
    stored.change("/features/0/encoding/category/missing_words", json!(["void"]));
    assert_eq!(like_null(), [false, true]);
}

#[test]
fn a_part_that_this_release_does_not_know_is_refused() {
    let workspace = Workspace::with_waves(30, 1);
    workspace
        .sql("CREATE MODEL './local' OPTIONS (target = 'y', max_iterations = 0) AS FROM 'train.parquet'");
    let stored = Stored::new(workspace);
    for (pointer, value, named) in [
        ("/likelihood", json!("cauchy"), "cauchy"),
        ("/global_part", json!("forest"), "forest"),
        ("/target/transform", json!({ "cube": 1 }), "cube"),
        ("/method/name", json!("deep"), "deep"),
        ("/method/files", json!({}), "router"),
        ("/method/constants/blend", json!({ "twist": 1 }), "twist"),
        ("/method/constants/routing/groups_searched", json!(0), "groups_searched"),
    ] {
        stored.change(pointer, value);
        stored.workspace.dgp("predict test.parquet --model ./local").fails(2, named);
    }
}
