//! Restates a manifest of format 1 as a specification.
//!
//! That format kept its constants in the program. They are spelt out here, and never follow today's.

use serde_json::{Map, Value, json};

const MISSING_WORDS: [&str; 17] = [
    "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "#n/a", "<na>", "\\n", "-", "--", "–", "—",
    "?", ".",
];

fn local_constants() -> Value {
    json!({
        "routing": {
            "neighbours": 4, "groups_searched": 12, "taper": 3.0, "least_weight": 1e-9,
            "centre_pull": 0.02, "centre_radius": 1e-6,
        },
        "blend": {
            "variance_power": 3, "decay": 32.0, "weight_unit": 10.0, "least_variance": 1e-8,
            "kriging_fraction": 0.5, "prior_rows": 1.0, "fade_power": 32,
            // Its experts are not solved, and take their variance from all their rows.
            "rows": { "count": 0, "whole": 0 }, "landmarks": { "count": 0, "whole": 0 },
        },
    })
}

/// An object with more fields. Anything else stays as it is, for the caller's parsing to judge.
fn with(mut object: Value, more: Value) -> Value {
    if let (Value::Object(fields), Value::Object(more)) = (&mut object, more) {
        fields.extend(more);
    }
    object
}

fn elements(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn feature(old: &Value) -> Value {
    let Some(category) = old["encoding"].get("category") else { return old.clone() };
    let category = with(category.clone(), json!({ "rare": [], "missing_words": MISSING_WORDS }));
    with(old.clone(), json!({ "encoding": { "category": category } }))
}

fn method(old: &Value) -> Value {
    let by_name =
        |file: &Value| Some((file["name"].as_str()?.strip_suffix(".bin")?.to_string(), file.clone()));
    json!({
        "name": old["method"],
        "experts": old["experts"],
        "expert_rows": old["expert_rows"],
        "tree": old["tree"],
        "files": elements(&old["shared"]).filter_map(by_name).collect::<Map<_, _>>(),
        "constants": (old["method"] == "local").then(local_constants),
    })
}

pub(super) fn upgrade(old: Value) -> Value {
    let (profile, kernel) = (&old["profile"], &old["hyperparameters"]);
    let more = json!({
        "rows": profile["rows"],
        "skipped_rows": profile["skipped_rows"],
        "left_out": profile["left_out"],
        "specification": {
            "target": { "name": profile["target"]["name"], "transform": { "standardise": profile["target"]["scale"] } },
            "features": elements(&profile["features"]).map(feature).collect::<Vec<_>>(),
            "likelihood": "gaussian",
            "global_part": "none",
            "kernel": with(kernel.clone(), json!({ "name": kernel["kernel"] })),
            "method": method(&old),
            "calibration": with(old["calibration"].clone(), json!({ "latent_factor": old["calibration"]["variance_factor"], "fade_power": 32, "quantile_step": 0.1 })),
        },
    });
    with(old, more)
}
