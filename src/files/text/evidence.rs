//! What all the cells of one column reveal about its type, in constant memory.

use chrono::Timelike;

use super::nulls::NullValues;
use super::rows::{Cell, Origin};
use crate::files::annotations::shape;
use crate::files::cells::date::{Spelling, Stamp};
use crate::files::cells::number::{self, Number, Value};
use crate::files::cells::period::could_be_two_years;
use crate::files::cells::span::{Form, Span};
use crate::files::cells::zone::Zone;
use crate::files::cells::{boolean, spells_missing};
use crate::files::names::quoted;
use crate::files::options::{DateOrder, DecimalMark, ReadOptions};

/// A line of one of the source's files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) file: usize,
    pub(super) line: u64,
}

/// How many cells are of some kind, and the first of them.
#[derive(Clone, Debug, Default)]
pub(super) struct Tally {
    pub(super) count: u64,
    pub(super) place: Place,
    /// Ready for a message.
    pub(super) cell: String,
}

impl Tally {
    #[inline]
    fn add(&mut self, place: Place, text: &str) {
        if self.count == 0 {
            (self.place, self.cell) = (place, quoted(text));
        }
        self.count += 1;
    }

    pub(super) fn any(&self) -> bool {
        self.count > 0
    }

    pub(super) fn plus(&self, other: &Self) -> Self {
        let first = if !other.any() || (self.any() && self.place <= other.place) { self } else { other };
        Self { count: self.count + other.count, ..first.clone() }
    }
}

/// Cells with two possible readings: point or comma, day first or month first.
#[derive(Debug, Default)]
pub(super) struct Votes {
    /// Cells that allow only the first reading, and only the second.
    pub(super) only: [Tally; 2],
    /// Cells that allow both, with different values.
    pub(super) open: Tally,
}

impl Votes {
    fn add<T: PartialEq>(&mut self, readings: [Option<T>; 2], place: Place, text: &str) {
        match readings {
            [Some(_), None] => self.only[0].add(place, text),
            [None, Some(_)] => self.only[1].add(place, text),
            [first, second] if first != second => self.open.add(place, text),
            _ => {}
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Numbers {
    pub(super) count: u64,
    pub(super) others: Tally,
    pub(super) marks: Votes,
    /// Whether any is not an integer, with a decimal point and with a decimal comma.
    pub(super) fractional: [bool; 2],
    pub(super) codes: Tally,
    /// Whether any has a fraction in every reading, which a column of codes never has.
    pub(super) measured: bool,
    pub(super) with_unit: Tally,
    pub(super) unit: String,
    pub(super) mixed_units: bool,
    pub(super) decorated: bool,
    /// The shortest and longest spelling.
    pub(super) lengths: Option<(usize, usize)>,
    /// The sum so far in this file, with a decimal point and with a decimal comma.
    pub(super) sums: [f64; 2],
}

impl Numbers {
    /// The cell read with a decimal point and with a decimal comma.
    pub(super) fn readings<'a>(cell: &Cell<'a>, options: &ReadOptions) -> [Option<Number<'a>>; 2] {
        let text = cell.trimmed();
        if options.decimal_mark.is_some() || cell.origin == Origin::Literal {
            return [number::parse(text, cell.mark(options.decimal_mark.unwrap_or(DecimalMark::Point))); 2];
        }
        match number::parse(text, DecimalMark::Point) {
            same @ Some(Number { value: Value::Integer(_), plain: true, .. }) => [same; 2],
            // The commonest case of all: this point cannot be separating thousands.
            point @ Some(Number { plain: true, .. })
                if (text.bytes().rposition(|byte| !byte.is_ascii_digit()))
                    .is_some_and(|at| text.as_bytes()[at] == b'.' && text.len() - at != 4) =>
            {
                [point, None]
            }
            point => [point, number::parse(text, DecimalMark::Comma)],
        }
    }

    fn add(&mut self, readings: [Option<Number>; 2], place: Place, text: &str) {
        let Some(number) = readings[0].or(readings[1]) else { return self.others.add(place, text) };
        self.count += 1;
        let mut values = [None; 2];
        for (mark, reading) in readings.iter().enumerate() {
            if let Some(Number { value, .. }) = reading {
                values[mark] = Some(value.as_f64());
                self.sums[mark] += value.as_f64();
                self.fractional[mark] |= matches!(value, Value::Float(_));
            }
        }
        self.marks.add(values, place, text);
        if number.code {
            self.codes.add(place, text);
        } else if let Value::Float(value) = number.value {
            self.measured = self.measured || value.fract() != 0.0;
        }
        if !number.unit.is_empty() {
            if !self.with_unit.any() {
                self.unit = number.unit.into();
            }
            self.mixed_units |= self.unit != number.unit;
            self.with_unit.add(place, text);
        }
        self.decorated |= !number.plain && !readings[1].is_some_and(|comma| comma.plain);
        let (shortest, longest) = self.lengths.unwrap_or((usize::MAX, 0));
        self.lengths = Some((shortest.min(text.len()), longest.max(text.len())));
    }
}

#[derive(Debug, Default)]
pub(super) struct Dates {
    pub(super) count: u64,
    pub(super) others: Tally,
    pub(super) orders: Votes,
    /// Whether the order matters for any that is not written with dots.
    pub(super) undotted: bool,
    pub(super) maybe_year_first: Tally,
    pub(super) timed: bool,
    pub(super) zoned: bool,
    pub(super) zoneless: Tally,
    pub(super) finer_than_microseconds: bool,
    pub(super) beyond_nanosecond_range: bool,
    pub(super) decorated: bool,
    /// How many have a rare spelling, or are periods.
    pub(super) rare: u64,
    /// Months, quarters and weeks; then the others.
    pub(super) periods: Tally,
    pub(super) days: Tally,
    /// Periods such as `2011-12`, and `Jan-24`.
    pub(super) maybe_two_years: u64,
    pub(super) maybe_day_and_month: Tally,
    pub(super) unclear_zones: Tally,
}

impl Dates {
    fn add(&mut self, stamp: Option<Stamp>, order: Option<DateOrder>, place: Place, text: &str) {
        let readings = match (stamp, order) {
            (None, _) => [None; 2],
            (Some(stamp), None) if stamp.depends_on_order() => {
                [DateOrder::Dmy, DateOrder::Mdy].map(|order| stamp.moment(order))
            }
            (Some(stamp), order) => [stamp.moment(order.unwrap_or(DateOrder::Dmy)); 2],
        };
        let (Some(stamp), Some(moment)) = (stamp, readings[0].or(readings[1])) else {
            if stamp.is_some_and(|stamp| stamp.zone == Some(Zone::Unclear)) {
                self.unclear_zones.add(place, text);
            }
            return self.others.add(place, text);
        };
        self.count += 1;
        self.orders.add(readings, place, text);
        self.undotted |= stamp.depends_on_order() && !stamp.is_dotted();
        if order.is_none() && !stamp.is_dotted() && stamp.could_be_year_first() {
            self.maybe_year_first.add(place, text);
        }
        self.timed |= stamp.time.is_some();
        match stamp.zone {
            Some(_) => self.zoned = true,
            None => self.zoneless.add(place, text),
        }
        self.finer_than_microseconds |= moment.nanosecond() % 1000 != 0;
        self.beyond_nanosecond_range |= moment.and_utc().timestamp_nanos_opt().is_none();
        self.decorated |= stamp.spelling != Spelling::Plain;
        self.rare += u64::from(stamp.spelling >= Spelling::Rare);
        if stamp.spelling != Spelling::Period {
            return self.days.add(place, text);
        }
        self.periods.add(place, text);
        self.maybe_two_years += u64::from(could_be_two_years(text));
        if text.rsplit_once('-').is_some_and(|(month, end)| month.len() == 3 && end.len() == 2 && end <= "31")
        {
            self.maybe_day_and_month.add(place, text);
        }
    }
}

/// Times of day and durations.
#[derive(Debug, Default)]
pub(super) struct Spans {
    pub(super) count: u64,
    pub(super) others: Tally,
    pub(super) clocks: u64,
    pub(super) letters: u64,
    pub(super) long_clocks: Tally,
    pub(super) finer_than_microseconds: bool,
}

impl Spans {
    fn add(&mut self, span: Option<Span>, place: Place, text: &str) {
        let Some(Span { nanoseconds, form }) = span else { return self.others.add(place, text) };
        self.count += 1;
        self.finer_than_microseconds |= nanoseconds % 1000 != 0;
        match form {
            Form::Clock => self.clocks += 1,
            Form::Letter => self.letters += 1,
            Form::LongClock => self.long_clocks.add(place, text),
            Form::Duration => {}
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Evidence {
    /// Cells that hold something.
    pub(super) values: u64,
    /// Cells such as `NA`, which are missing values unless the column is text.
    pub(super) missing_words: Tally,
    pub(super) booleans: u64,
    pub(super) numbers: Numbers,
    pub(super) dates: Dates,
    pub(super) spans: Spans,
    /// Of the spans and the rare dates; empty if they differ in it.
    pub(super) shape: Option<String>,
    /// Whether JSON wrote any value as a string.
    pub(super) json_text: bool,
    /// Whether any of the missing words comes from a format that has no NULL of its own.
    pub(super) untyped_missing_words: bool,
}

/// How the cells of a table are to be judged.
pub(super) struct Rules {
    pub(super) options: ReadOptions,
    pub(super) nulls: NullValues,
}

impl Evidence {
    /// `holds_dates` says that the column is known to, so that `20240131` is one.
    pub(super) fn add(&mut self, cell: &Cell, place: Place, holds_dates: bool, rules: &Rules) {
        let text = cell.trimmed();
        if text.is_empty() || rules.nulls.has_text(text) {
            return;
        }
        if spells_missing(text) {
            self.untyped_missing_words |= cell.origin == Origin::Delimited;
            return self.missing_words.add(place, text);
        }
        self.values += 1;
        self.json_text |= cell.origin == Origin::JsonText;
        let is_word = !text.bytes().any(|byte| byte.is_ascii_digit() || !byte.is_ascii());
        let may_be_number = !is_word || text.ends_with(['f', 'F', 'y', 'Y']);
        let readings = if may_be_number { Numbers::readings(cell, &rules.options) } else { [None; 2] };
        // `2024 Jan` and `3 days` are also numbers with a unit.
        let is_bare_number = readings[0].or(readings[1]).is_some_and(|number| number.unit.is_empty());
        self.numbers.add(readings, place, text);
        self.booleans += u64::from(is_word && boolean(text).is_some());
        let stamp = match (is_word, is_bare_number) {
            (false, true) if holds_dates => Stamp::parse_compact(text).or_else(|| Stamp::parse(text)),
            (false, false) => Stamp::parse(text),
            _ => None,
        };
        self.dates.add(stamp, rules.options.date_order, place, text);
        let may_be_span = !is_word && !is_bare_number && stamp.is_none();
        self.spans.add(may_be_span.then(|| Span::parse(text)).flatten(), place, text);
        if self.dates.rare + self.spans.count > 0 {
            let usual = self.shape.get_or_insert_with(|| shape(text).collect());
            if !usual.chars().eq(shape(text)) {
                usual.clear();
            }
        }
    }
}
