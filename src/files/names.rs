//! Column names, and how names and cells are quoted in messages.

use std::collections::HashSet;

use datafusion::arrow::datatypes::Field;

use super::annotations::{Annotation, TimeSort};

/// The name of a first column whose header is empty, as pandas and R write their row labels.
pub(super) const ROW_LABEL: &str = "row_label";

/// Whether pandas, R or dgp gives this name to an index that has none.
pub(crate) fn names_row_labels(column: &str) -> bool {
    let numbered = |start, end| {
        let number = column.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
        number.is_some_and(|number: &str| number.parse::<u8>().is_ok())
    };
    matches!(column, ROW_LABEL | "Unnamed: 0")
        || numbered("Unnamed: 0.", "")
        || numbered("__index_level_", "__")
}

/// Whether the column is a data frame's index that says nothing about the rows, as dates would.
pub(crate) fn is_row_label(field: &Field) -> bool {
    (names_row_labels(field.name()) || Annotation::RowLabel.is_on(field)) && TimeSort::of(field).is_none()
}

/// Renames the second `x` to `x_2`, and so on. Returns a sentence about the first such change.
pub(super) fn make_unique(names: &mut [String]) -> Option<String> {
    let mut taken: HashSet<String> = names.iter().cloned().collect();
    let mut seen = HashSet::new();
    let mut change = None;
    for name in names {
        let mut copy = 1;
        if seen.insert(name.clone()) {
            continue;
        }
        let renamed = loop {
            copy += 1;
            let candidate = format!("{name}_{copy}");
            if taken.insert(candidate.clone()) {
                break candidate;
            }
        };
        change.get_or_insert_with(|| {
            format!("two columns are named {}; the second becomes {}", quoted(name), quoted(&renamed))
        });
        *name = renamed;
    }
    change
}

/// Text from a file, made short and harmless enough for a message.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN: usize = 60;
    let mut shown = String::from("`");
    for (position, character) in text.chars().take(SHOWN + 1).enumerate() {
        match character {
            _ if position == SHOWN => shown.push('…'),
            _ if character.is_control() => shown.extend(character.escape_default()),
            _ => shown.push(character),
        }
    }
    shown + "`"
}

/// "1 row" or "2 rows".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
