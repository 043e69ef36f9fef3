//! Finds the target and the features among a table's columns.

use datafusion::arrow::datatypes::Schema;

use super::numbers::Kind;
use crate::error::suggestion;
use crate::files::{is_row_label, names_row_labels};
use crate::{Error, Result};

/// The most columns that a model takes as features.
const MOST_FEATURES: usize = 1000;

/// The column with exactly this name or, failing that, the only one that differs just in case.
pub(crate) fn find_column(schema: &Schema, name: &str, role: &str) -> Result<usize> {
    let names = || schema.fields().iter().map(|field| field.name().as_str());
    let matching = |same: &dyn Fn(&str) -> bool| -> Vec<(usize, &str)> {
        names().enumerate().filter(|(_, known)| same(known)).collect()
    };
    let mut found = matching(&|known| known == name);
    if found.is_empty() {
        let folded = name.trim().to_lowercase();
        found = matching(&|known| known.trim().to_lowercase() == folded);
    }
    // An index without a name gets one from each format.
    if found.is_empty() && names_row_labels(name) {
        found = matching(&names_row_labels);
    }
    match found.as_slice() {
        [(index, _)] => Ok(*index),
        [] => {
            let mut hint = suggestion(name, names());
            if hint.is_empty() {
                let more = if schema.fields().len() > 20 { ", …" } else { "" };
                hint = format!("; the columns are {}{more}", names().take(20).collect::<Vec<_>>().join(", "));
            }
            Err(Error::input(format!("the table has no column `{name}` ({role}){hint}")))
        }
        [(_, first), (_, second), ..] => Err(Error::input(format!(
            "`{name}` ({role}) could be `{first}` or `{second}`; spell it exactly, or rename one of them"
        ))),
    }
}

/// An item is a column's whole name, or else several names with commas between them.
fn find_listed(schema: &Schema, items: &[String], role: &str) -> Result<Vec<usize>> {
    let mut found = Vec::new();
    for item in items {
        match find_column(schema, item, role) {
            Ok(index) => found.push(index),
            Err(_) => {
                for name in item.split(',').filter(|name| !name.trim().is_empty()) {
                    found.push(find_column(schema, name, role)?);
                }
            }
        }
    }
    Ok(found)
}

/// The target's position, then the features' in the order of their names, so that the order of a
/// table's columns does not change the model.
pub(crate) fn choose_columns(
    schema: &Schema,
    target: &str,
    features: &[String],
    exclude: &[String],
) -> Result<Vec<usize>> {
    let target = find_column(schema, target, "the target")?;
    let (target_name, target_type) = (schema.field(target).name(), schema.field(target).data_type());
    if Kind::of(target_type) != Some(Kind::Number) {
        return Err(Error::input(format!(
            "the target `{target_name}` holds {target_type}, not numbers; cast it or choose another"
        )));
    }
    let excluded = find_listed(schema, exclude, "in --exclude")?;
    let mut chosen = find_listed(schema, features, "in --features")?;
    if chosen.contains(&target) {
        return Err(Error::input(format!("the target `{target_name}` cannot also be in --features")));
    }
    if features.is_empty() {
        chosen = (0..schema.fields().len()).filter(|&index| index != target).collect();
        for label in chosen.extract_if(.., |index| is_row_label(schema.field(*index))) {
            log::info!("left out column `{}`: it numbers the rows", schema.field(label).name());
        }
    }
    chosen.retain(|index| !excluded.contains(index));
    chosen.sort_by_key(|&index| (schema.field(index).name(), index));
    chosen.dedup();
    if chosen.is_empty() {
        return Err(Error::input(format!(
            "no column is left to predict `{target_name}` from; check --features and --exclude"
        )));
    }
    if chosen.len() > MOST_FEATURES {
        return Err(Error::input(format!(
            "{} features are more than the limit of {MOST_FEATURES}; choose some with --features or --exclude",
            chosen.len()
        )));
    }
    for &index in &chosen {
        let (name, kind) = (schema.field(index).name(), schema.field(index).data_type());
        find_column(schema, name, "a feature")?;
        if Kind::of(kind).is_none() {
            return Err(Error::input(format!(
                "column `{name}` holds {kind}, which cannot be a feature; leave it out with --exclude"
            )));
        }
    }
    Ok([vec![target], chosen].concat())
}
