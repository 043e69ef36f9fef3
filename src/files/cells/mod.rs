//! What one cell of a text file spells: a number, a date, a boolean or nothing.

pub(super) mod date;
pub(super) mod number;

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

/// The category that a text cell stands for: the cell without its padding, or none if it spells a
/// missing value. Tables keep text as written, so that Namibia's `NA` survives the trip to the output.
pub(crate) fn category(cell: &str) -> Option<&str> {
    Some(cell.trim()).filter(|text| !spells_missing(text))
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    if text.eq_ignore_ascii_case("true") {
        Some(true)
    } else {
        text.eq_ignore_ascii_case("false").then_some(false)
    }
}
