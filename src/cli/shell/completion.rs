//! What Tab offers: models, tables, columns, functions and keywords.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::arrow::datatypes::Schema;
use datafusion::sql::sqlparser::ast::Ident;

const KEYWORDS: &str = "ANALYZE AND AS ASSERT BETWEEN BY CASE CAST COPY CREATE DESC DESCRIBE DISTINCT DROP ELSE END \
                        EXCLUDE EXISTS EXPLAIN FROM GROUP HAVING IF IN IS JOIN LEFT LIKE LIMIT MODEL MODELS NOT NULL \
                        ON OPTIONS OR ORDER OVER PARTITIONED PROMOTE PRUNE REPLACE ROLLBACK SELECT SET SHOW STORED \
                        TABLE TABLES THEN TO UNION USING VALUES VIEW WHEN WHERE WITH";

/// Where the cursor is.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Position {
    /// Inside single quotes, where a path may go.
    InText,
    /// In a name, perhaps in double quotes, that starts at this byte.
    InName(usize),
}

impl Position {
    pub(super) fn of(before_cursor: &str) -> Self {
        let (mut quote, mut start) = (None, 0);
        for (at, character) in before_cursor.char_indices() {
            match (quote, character) {
                (Some(open), _) if character == open => quote = None,
                (Some(_), _) => {}
                (None, '\'' | '"') => (quote, start) = (Some(character), at),
                _ if is_in_name(character) => {}
                _ => start = at + character.len_utf8(),
            }
        }
        if quote == Some('\'') { Self::InText } else { Self::InName(start) }
    }
}

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// The names known so far, shared with the thread that edits the line.
#[derive(Clone, Default)]
pub(super) struct Names(Arc<Mutex<Known>>);

#[derive(Default)]
struct Known {
    /// Each with what it is: `model`, `table`, `column` or `function`.
    of_session: BTreeMap<String, &'static str>,
    /// A file is in no catalogue, so its columns are known only once a query has shown them.
    of_results: BTreeSet<String>,
}

impl Names {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn replace(&self, names: BTreeMap<String, &'static str>) {
        self.known().of_session = names;
    }

    pub(super) fn remember_columns(&self, schema: &Schema) {
        let names = schema.fields().iter().map(|field| field.name());
        // `count(*)` and `Int64(1)` name expressions, which nobody types again in quotes.
        let is_expression =
            |name: &str| name.split_once('(').is_some_and(|(before, _)| !before.ends_with(' '));
        self.known().of_results.extend(names.filter(|name| !is_expression(name)).cloned());
    }

    /// What could replace the start of a name, `typed`, after the text `before`.
    pub(super) fn complete(&self, before: &str, typed: &str) -> Vec<String> {
        let (known, prefix) = (self.known(), typed.trim_start_matches('"').to_lowercase());
        let fits = |name: &str| name.to_lowercase().starts_with(&prefix) && !name.contains(char::is_control);
        let of_session = known.of_session.iter().map(|(name, kind)| (name, *kind));
        let mut names: Vec<_> =
            of_session.chain(known.of_results.iter().map(|name| (name, "column"))).collect();
        names.retain(|(name, _)| fits(name));

        let expected = expected_kinds(before, &known);
        let narrowed = names.iter().any(|(_, kind)| expected.contains(kind));
        names.retain(|(_, kind)| !narrowed || expected.contains(kind));
        let mut found: BTreeSet<_> =
            names.into_iter().map(|(name, _)| spelt(name, typed.starts_with('"'))).collect();
        if !narrowed && !typed.is_empty() && !typed.starts_with('"') {
            let lower = typed.contains(char::is_lowercase);
            let keywords = KEYWORDS.split_whitespace().filter(|keyword| fits(keyword));
            found.extend(keywords.map(|keyword| if lower { keyword.to_lowercase() } else { keyword.into() }));
        }
        found.into_iter().collect()
    }
}

/// The kinds of name that usually follow this text, if it narrows them down.
fn expected_kinds(before: &str, known: &Known) -> &'static [&'static str] {
    let before = before.trim_end().to_lowercase();
    let call = before.strip_suffix('(').map(str::trim_end);
    let word = call.unwrap_or(&before).rsplit(|character| !is_in_name(character)).next().unwrap_or_default();
    match (word, call) {
        ("model", None) => &["model"],
        ("from" | "join" | "table" | "view" | "describe", None) => &["table", "function"],
        (_, Some(_)) if known.of_session.get(word) == Some(&"function") => &["model"],
        _ => &[],
    }
}

/// The name as SQL needs it.
fn spelt(name: &str, in_quotes: bool) -> String {
    let is_bare = name.chars().all(|character| matches!(character, 'a'..='z' | '0'..='9' | '_'))
        && !name.starts_with(|first: char| first.is_ascii_digit())
        && !KEYWORDS.split_whitespace().any(|keyword| keyword.eq_ignore_ascii_case(name));
    if is_bare && !in_quotes { name.into() } else { Ident::with_quote('"', name).to_string() }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::{DataType, Field};

    use super::*;

    #[test]
    fn names_fit_their_place_and_are_quoted_when_they_must_be() {
        let names = Names::default();
        let of_session =
            [("predict", "function"), ("prices", "model"), ("price", "column"), ("plots", "table")];
        names.replace(of_session.into_iter().map(|(name, kind)| (name.into(), kind)).collect());
        let columns =
            ["Plot \"A\" (m²)", "order", "power(x)"].map(|name| Field::new(name, DataType::Null, true));
        names.remember_columns(&Schema::new(columns.to_vec()));

        for (line, expected) in [
            ("SELECT * FROM p", &["plots", "predict"][..]),
            ("SELECT * FROM predict(pr", &["prices"]),
            ("DROP MODEL ", &["prices"]),
            ("SELECT t.pri", &["price", "prices"]),
            ("SELECT 'it''s', \"plot ", &["\"Plot \"\"A\"\" (m²)\""]),
            ("SELECT ord", &["\"order\"", "order"]),
            ("SELECT pow", &[]),
            ("SEL", &["SELECT"]),
        ] {
            let Position::InName(start) = Position::of(line) else { panic!("{line}") };
            assert_eq!(names.complete(&line[..start], &line[start..]), expected, "{line}");
        }
        assert_eq!(Position::of("SELECT * FROM 'da"), Position::InText);
    }
}
