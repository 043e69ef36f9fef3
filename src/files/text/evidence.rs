//! What all the cells of one column reveal about its type, in constant memory.

use chrono::Timelike;

use super::rows::{Cell, Origin};
use crate::files::cells::date::Stamp;
use crate::files::cells::number::{self, Number, Value};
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
        let text = cell.text.trim();
        if options.decimal_mark.is_some() || cell.origin == Origin::JsonLiteral {
            return [number::parse(text, cell.mark(options.decimal_mark.unwrap_or(DecimalMark::Point))); 2];
        }
        match number::parse(text, DecimalMark::Point) {
            same @ Some(Number { value: Value::Integer(_), plain: true, .. }) => [same; 2],
            // The commonest case of all: this point cannot be separating thousands.
            point @ Some(Number { plain: true, .. })
                if text.find('.').is_some_and(|at| text.len() - at != 4 && !text.contains(['e', 'E'])) =>
            {
                [point, None]
            }
            point => [point, number::parse(text, DecimalMark::Comma)],
        }
    }

    fn add(&mut self, readings: [Option<Number>; 2], place: Place, text: &str) -> bool {
        let Some(number) = readings[0].or(readings[1]) else {
            self.others.add(place, text);
            return false;
        };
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
            self.measured |= value.fract() != 0.0;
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
        true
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
            return self.others.add(place, text);
        };
        self.count += 1;
        self.orders.add(readings, place, text);
        self.undotted |= stamp.depends_on_order() && !stamp.is_dotted();
        if order.is_none() && !stamp.is_dotted() && stamp.could_be_year_first() {
            self.maybe_year_first.add(place, text);
        }
        self.timed |= stamp.time.is_some();
        match stamp.offset {
            Some(_) => self.zoned = true,
            None => self.zoneless.add(place, text),
        }
        self.finer_than_microseconds |= moment.nanosecond() % 1000 != 0;
        self.beyond_nanosecond_range |= moment.and_utc().timestamp_nanos_opt().is_none();
        self.decorated |= !stamp.plain;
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
    /// Whether JSON wrote any value as a string.
    pub(super) json_text: bool,
}

impl Evidence {
    /// `holds_dates` says that the column is known to, so that `20240131` is one.
    pub(super) fn add(&mut self, cell: &Cell, place: Place, holds_dates: bool, options: &ReadOptions) {
        let text = cell.text.trim();
        if text.is_empty() || cell.is_one_of(&options.null_values) {
            return;
        }
        if spells_missing(text) {
            return self.missing_words.add(place, text);
        }
        self.values += 1;
        self.json_text |= cell.origin == Origin::JsonText;
        let stamp = if self.numbers.add(Numbers::readings(cell, options), place, text) {
            if holds_dates { Stamp::parse_compact(text).or_else(|| Stamp::parse(text)) } else { None }
        } else {
            self.booleans += u64::from(boolean(text).is_some());
            Stamp::parse(text)
        };
        self.dates.add(stamp, options.date_order, place, text);
    }
}
