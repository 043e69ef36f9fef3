//! Which of a model's categories a value is, however it was spelt.

use std::collections::HashMap;

use datafusion::arrow::array::{ArrayRef, AsArray};
use twox_hash::XxHash3_64;

use super::numbers::as_text;
use crate::Result;
use crate::files::{boolean, category, spelt_time, usual_spelling_of_number};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Match<'a> {
    Missing,
    Known(&'a str),
    /// Training saw it, but too seldom to give it an input.
    Rare,
    Unknown,
}

/// Stands for a rare category in a model, however long its text.
pub(super) fn digest(category: &str) -> u32 {
    XxHash3_64::oneshot(category.as_bytes()) as u32
}

/// The likenesses that count, from the closest on. Texts are alike if they have the same key.
const LIKENESSES: [fn(&str) -> Option<String>; 4] = [
    |text| Some(text.into()),
    |text| usual_spelling_of_number(text).or_else(|| Some(format!("{:?}", spelt_time(text)?))),
    |text| Some(text.to_lowercase().replace(char::is_whitespace, "")),
    |text| boolean(text).map(|truth| u8::from(truth).to_string()).or_else(|| usual_spelling_of_number(text)),
];

/// Without what dgp's CSV puts before a formula.
pub(super) fn unescaped(text: &str) -> &str {
    text.strip_prefix('\'')
        .filter(|rest| rest.starts_with(['=', '@', '+', '-', '\t', '\r']))
        .map_or(text, str::trim)
}

pub(super) struct Categories<'a> {
    pub(super) known: Vec<&'a str>,
    /// Sorted digests.
    pub(super) rare: &'a [u32],
    pub(super) missing_words: &'a [String],
}

impl<'a> Categories<'a> {
    pub(super) fn find(&self, column: &ArrayRef, name: &str) -> Result<Vec<Match<'a>>> {
        let cells = as_text(column, name)?;
        let mut found: HashMap<&str, Match> =
            self.known.iter().map(|&known| (known, Match::Known(known))).collect();
        let mut keys = Vec::new();
        let find = |cell| *found.entry(cell).or_insert_with(|| self.find_spelling(cell, &mut keys));
        Ok(cells.as_string::<i32>().iter().map(Option::unwrap_or_default).map(find).collect())
    }

    /// `keys` are made on first use. Each leads to its category, or to none if several share it.
    fn find_spelling(&self, cell: &str, keys: &mut Vec<HashMap<String, Option<&'a str>>>) -> Match<'a> {
        let Some(value) = category(cell) else { return Match::Missing };
        if keys.is_empty() {
            *keys = LIKENESSES.map(|key| self.by_key(key)).into();
        }
        let exact = || self.known.iter().find(|known| **known == value);
        if let Some(known) = keys[0].contains_key(unescaped(&value)).then(exact).flatten() {
            return Match::Known(known);
        }
        if self.missing_words.iter().any(|word| word.eq_ignore_ascii_case(cell.trim())) {
            return Match::Missing;
        }
        if self.rare.binary_search(&digest(&value)).is_ok() {
            return Match::Rare;
        }
        let alike =
            LIKENESSES.iter().zip(keys).find_map(|(key, known)| known.get(&key(unescaped(&value))?).copied());
        alike.flatten().map_or(Match::Unknown, Match::Known)
    }

    fn by_key(&self, key: fn(&str) -> Option<String>) -> HashMap<String, Option<&'a str>> {
        let mut keys = HashMap::new();
        for (key, known) in self.known.iter().filter_map(|&known| Some((key(unescaped(known))?, known))) {
            keys.entry(key).and_modify(|shared| *shared = None).or_insert(Some(known));
        }
        keys
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::StringArray;

    use super::Match::{Known, Missing, Rare, Unknown};
    use super::*;

    fn find<'a>(categories: &Categories<'a>, cell: &str) -> Match<'a> {
        categories.find(&(Arc::new(StringArray::from(vec![cell])) as ArrayRef), "c").unwrap()[0]
    }

    #[test]
    fn a_value_matches_the_one_category_that_it_is_like() {
        let known = "06|1.5|True|New York|-ve|'@home|ab|AB|2015-01|7|07|12345678901234567890|None";
        let rare = [digest("NEW YORK")];
        let mut categories =
            Categories { known: known.split('|').collect(), rare: &rare, missing_words: &[] };
        for (cell, expected) in [
            ("6", Known("06")),
            ("6.0", Known("06")),
            ("1,50", Known("1.5")),
            ("true", Known("True")),
            ("1", Known("True")),
            (" newyork ", Known("New York")),
            ("NEW YORK", Rare),
            ("'-ve", Known("-ve")),
            ("@home", Known("'@home")),
            ("AB", Known("AB")),
            ("Ab", Unknown),
            ("2015-01-01", Known("2015-01")),
            (" 07", Known("07")),
            ("7.0", Unknown),
            ("12345678901234567891", Unknown),
            ("None", Known("None")),
            ("NA", Unknown),
            ("", Missing),
        ] {
            assert_eq!(find(&categories, cell), expected, "{cell}");
        }
        let words = crate::files::missing_words();
        categories.missing_words = &words;
        assert_eq!([find(&categories, "NA"), find(&categories, "None")], [Missing, Known("None")]);
    }
}
