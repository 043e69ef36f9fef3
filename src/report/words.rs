//! Numbers, times and names as a reader wants them.

use chrono::DateTime;

use crate::files::SourceFile;

pub(super) const HOUR: f64 = 3600.0;
pub(super) const DAY: f64 = 24.0 * HOUR;

/// Three significant digits, or all of the whole part.
pub(super) fn number(value: f64) -> String {
    at_scale(value, value)
}

/// With the digits that tell `value` from another that is a hundredth of `scale` away.
pub(super) fn at_scale(value: f64, scale: f64) -> String {
    if !value.is_finite() {
        return "too large to compute".to_string();
    }
    let magnitude = |number: f64| if number == 0.0 { 0.0 } else { number.abs().log10().floor() };
    let decimals = 2.0 - magnitude(scale);
    let text = if value != 0.0 && (value.abs() >= 1e15 || (decimals > 7.0 && value.abs() < 1e-4)) {
        let text = format!("{value:.*e}", (decimals + magnitude(value)).clamp(0.0, 15.0) as usize);
        let (digits, exponent) = text.split_once('e').unwrap_or((&text, "0"));
        format!("{}e{exponent}", without_trailing_zeros(digits))
    } else {
        let text = format!("{:.*}", decimals.clamp(0.0, 15.0) as usize, value.abs());
        let text = without_trailing_zeros(&text);
        let (whole, fraction) = text.split_at(text.find('.').unwrap_or(text.len()));
        // Four digits stay together, as in a year.
        let whole = if whole.len() > 4 { grouped(whole) } else { whole.to_string() };
        format!("{}{whole}{fraction}", if value < 0.0 && text != "0" { "-" } else { "" })
    };
    text.replace('-', "−")
}

fn without_trailing_zeros(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}

fn grouped(digits: &str) -> String {
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

pub(super) fn count(count: u64) -> String {
    grouped(&count.to_string())
}

/// "1 row" or "1,200 rows".
pub(super) fn counted(how_many: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(how_many), if how_many == 1 { "" } else { "s" })
}

pub(super) fn percent(fraction: f64) -> String {
    format!("{}%", at_scale(100.0 * fraction, 10.0))
}

/// For a chart, where text cannot wrap.
pub(super) fn shortened(text: &str, most: usize) -> String {
    if text.chars().count() <= most {
        text.to_string()
    } else {
        text.chars().take(most - 1).chain(['…']).collect()
    }
}

/// A file's name, or how many files in which folder. Whole paths would mean little to the page's readers.
pub(super) fn files_in_brief(files: &[SourceFile]) -> String {
    let names = || files.iter().map(|file| file.location.name()).collect::<Vec<_>>();
    if files.len() == 1 || (files.len() == 2 && names()[0] != names()[1]) {
        return names().join(" and ");
    }
    let first = files.first().and_then(|file| file.location.parent());
    let shared = std::iter::successors(first, |folder| folder.parent()).find(|folder| {
        !folder.name().is_empty() && files.iter().all(|file| file.location.starts_with(folder))
    });
    let place = shared.map(|folder| format!(" in {}/", folder.name())).unwrap_or_default();
    format!("{}{place}", counted(files.len() as u64, "file"))
}

/// How a feature's numbers are read. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unit {
    Plain,
    /// A duration or a time of day, in units of this many seconds.
    Span(f64, &'static str),
    Date,
}

impl Unit {
    /// A model does not record which kind of time a column held, but dates are seldom all close to 1970.
    pub(super) fn of_time(min: f64, max: f64) -> Self {
        match min.abs().max(max.abs()) {
            reach if reach > 1500.0 * DAY => Self::Date,
            reach if reach > 3.0 * DAY => Self::Span(DAY, "days"),
            reach if reach > 2.0 * HOUR => Self::Span(HOUR, "hours"),
            _ => Self::Span(1.0, "seconds"),
        }
    }

    /// `scale` is as in [`at_scale`].
    pub(super) fn show(self, value: f64, scale: f64) -> String {
        match self {
            Self::Plain => at_scale(value, scale),
            Self::Span(seconds, name) => format!("{} {name}", at_scale(value / seconds, scale / seconds)),
            Self::Date => date(value, if scale > 3.0 * DAY { "%Y-%m-%d" } else { "%Y-%m-%d %H:%M:%S" }),
        }
    }
}

pub(super) fn date(seconds: f64, format: &str) -> String {
    DateTime::from_timestamp(seconds.round() as i64, 0)
        .map_or_else(|| number(seconds), |moment| moment.format(format).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_the_digits_that_matter() {
        let shown = [0.0, 0.123_456, -12.345, 2024.0, 1_234_567.8, 1.234_5e-9, -2e30].map(number);
        assert_eq!(shown, ["0", "0.123", "−12.3", "2024", "1,234,568", "1.23e−9", "−2e30"]);
        assert_eq!(at_scale(-119.5697, 2.0), "−119.57");
        assert_eq!(at_scale(-1e-9, 1.0), "0");
        assert_eq!(percent(0.9512), "95.1%");
    }
}
