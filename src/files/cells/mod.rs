//! What one cell of a text file spells: a number, a date, a boolean or nothing.

pub(super) mod date;
pub(super) mod number;

use std::borrow::Cow;
use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

const MISSING: [&str; 16] = [
    "", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none", "#n/a", "<na>", "\\n", "-", "--", "?", ".",
];

/// Whether trimmed text is one of the usual ways to write "no value".
pub(super) fn spells_missing(text: &str) -> bool {
    // Most cells end in a digit, and no spelling does.
    if text.len() > 4 || text.as_bytes().last().is_some_and(u8::is_ascii_digit) {
        return false;
    }
    matches!(text, "–" | "—") || MISSING.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// The category that a text cell stands for: the cell without its padding and in one Unicode form, or
/// none if it spells a missing value. Tables keep text as written, so that Namibia's `NA` survives the
/// trip to the output.
pub(crate) fn category(cell: &str) -> Option<Cow<'_, str>> {
    let text = Some(cell.trim()).filter(|text| !spells_missing(text))?;
    Some(if text.is_ascii() { text.into() } else { text.nfkc().collect() })
}

/// The first two categories that differ only as typing slips do: in case, spaces, apostrophes or a full stop.
pub(crate) fn lookalikes<'a>(categories: impl IntoIterator<Item = &'a str>) -> Option<(&'a str, &'a str)> {
    let mut seen = HashMap::new();
    // `A` and `a` are more likely two codes.
    categories.into_iter().filter(|category| category.len() > 2).find_map(|category| {
        let letters = category.trim_end_matches('.').to_lowercase().replace([' ', '\'', '’'], "");
        seen.insert(letters, category).map(|earlier| (earlier, category))
    })
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    if text.eq_ignore_ascii_case("true") {
        Some(true)
    } else {
        text.eq_ignore_ascii_case("false").then_some(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn invisible_differences_make_no_new_category() {
        for cell in [" Saint Dié ", "Saint Die\u{301}", "Saint\u{a0}Dié", "Ｓaint Dié"] {
            assert_eq!(category(cell).as_deref(), Some("Saint Dié"), "{cell}");
        }
        assert_eq!(category(" n/a"), None);
    }

    #[test]
    fn typing_slips_are_noticed_and_codes_are_not() {
        for slip in ["KING'S ROAD", "King’s Road", "King's Road."] {
            assert_eq!(lookalikes(["King's Road", "Mill", slip]), Some(("King's Road", slip)));
        }
        assert_eq!(lookalikes(["A", "a", "AB+", "AB-", "1.10", "11.0"]), None);
    }
}
