//! Finds the target and the features among a table's columns.

use datafusion::arrow::datatypes::Schema;

use super::numbers::Kind;
use crate::error::suggestion;
use crate::files::{TimeSort, is_row_label, names_row_labels};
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

/// The columns that the options name.
#[derive(Clone, Copy)]
pub(crate) struct Roles<'a> {
    pub(crate) target: &'a str,
    pub(crate) features: &'a [String],
    pub(crate) exclude: &'a [String],
    /// Columns that are no features, each with its role: any weight, noise, exposure and group.
    pub(crate) aside: [(&'static str, Option<&'a str>); 4],
    pub(crate) time: Option<&'a str>,
    pub(crate) keys: &'a [String],
    /// Whether a time that is the only feature is taken for `time`.
    pub(crate) may_forecast: bool,
}

pub(crate) struct Chosen {
    /// The target's position; then any time's; then the features' in the order of their names, so that the order of a
    /// table's columns does not change the model; then those that are aside, or the keys'.
    pub(crate) columns: Vec<usize>,
    /// How many keys there are, if the table holds series.
    pub(crate) keys: Option<usize>,
}

/// The time and the keys, each of which may have no other role.
fn time_and_keys(schema: &Schema, roles: Roles, target: usize) -> Result<(Option<usize>, Vec<usize>)> {
    let time = roles.time.map(|name| find_column(schema, name, "the time")).transpose()?;
    let keys = find_listed(schema, roles.keys, "in --series")?;
    let all = Vec::from_iter([target].into_iter().chain(time).chain(keys.iter().copied()));
    for (at, field) in all.iter().map(|&index| schema.field(index)).enumerate().skip(1) {
        let (name, kind) = (field.name(), field.data_type());
        let is_time = Some(all[at]) == time;
        let reason = match TimeSort::of(field) {
            _ if all[..at].contains(&all[at]) => {
                "is named twice among `target`, `time` and `series`; name it once".into()
            }
            _ if Kind::of(kind).is_none() => {
                format!("holds {kind}, so it is no time or key; cast it, or choose another")
            }
            Some(TimeSort::Span) if is_time => {
                "holds times of day or durations, so it cannot be the time; add a date to it".into()
            }
            _ => continue,
        };
        return Err(Error::input(format!("column `{name}` {reason}")));
    }
    Ok((time, keys))
}

/// The columns that are aside, none of which may be `taken` or have two roles.
fn find_aside(schema: &Schema, roles: Roles, taken: &[usize]) -> Result<Vec<usize>> {
    let mut found = Vec::new();
    for (role, name) in roles.aside.into_iter().filter_map(|(role, name)| Some((role, name?))) {
        let index = find_column(schema, name, &format!("the {role}"))?;
        let (name, kind) = (schema.field(index).name(), schema.field(index).data_type());
        let reason = match Kind::of(kind) {
            _ if taken.contains(&index) => "cannot also be the target or in --features".into(),
            _ if found.contains(&index) => "is named by two options".into(),
            None if role == "group" => format!("holds {kind}, which names no group"),
            other if role != "group" && other != Some(Kind::Number) => format!("holds {kind}, not numbers"),
            _ => {
                found.push(index);
                continue;
            }
        };
        return Err(Error::input(format!("the {role} `{name}` {reason}; choose another")));
    }
    Ok(found)
}

pub(crate) fn choose_columns(schema: &Schema, roles: Roles) -> Result<Chosen> {
    let Roles { target, features, exclude, .. } = roles;
    let target = find_column(schema, target, "the target")?;
    let (target_name, target_type) = (schema.field(target).name(), schema.field(target).data_type());
    if !matches!(Kind::of(target_type), Some(Kind::Number | Kind::Text)) {
        return Err(Error::input(format!(
            "the target `{target_name}` holds {target_type}, not numbers or classes; cast it or choose another"
        )));
    }
    let excluded = find_listed(schema, exclude, "in --exclude")?;
    let mut chosen = find_listed(schema, features, "in --features")?;
    if chosen.contains(&target) {
        return Err(Error::input(format!("the target `{target_name}` cannot also be in --features")));
    }
    let aside = find_aside(schema, roles, &[&chosen[..], &[target]].concat())?;
    let (mut time, keys) = time_and_keys(schema, roles, target)?;
    let is_aside = |index: usize| {
        [Some(target), time].contains(&Some(index)) || aside.contains(&index) || keys.contains(&index)
    };
    if features.is_empty() {
        chosen = (0..schema.fields().len()).filter(|&index| !is_aside(index)).collect();
        for label in chosen.extract_if(.., |index| is_row_label(schema.field(*index))) {
            log::info!("left out column `{}`: it numbers the rows", schema.field(label).name());
        }
    }
    chosen.retain(|index| !excluded.contains(index) && !is_aside(*index));
    chosen.sort_by_key(|&index| (schema.field(index).name(), index));
    chosen.dedup();
    if let (None, &[only]) = (time, &chosen[..])
        && roles.may_forecast
        && target_type.is_numeric()
        && TimeSort::of(schema.field(only)).is_some_and(|sort| sort != TimeSort::Span)
    {
        time = chosen.pop();
    }
    if chosen.is_empty() && time.is_none() {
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
    let count = time.map(|_| keys.len());
    Ok(Chosen { columns: [vec![target], Vec::from_iter(time), chosen, aside, keys].concat(), keys: count })
}
