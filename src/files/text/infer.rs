//! Chooses each column's type from the evidence, or says why it cannot.

use datafusion::arrow::datatypes::{DataType, Field, TimeUnit};

use super::evidence::{Dates, Evidence, Numbers, Spans, Tally, Votes};
use super::rows::Naming;
use super::survey::{Column, Survey};
use crate::error::suggestion;
use crate::files::annotations::{Annotation, TimeSort};
use crate::files::cells::number::is_currency;
use crate::files::names::{counted, names_row_labels, quoted};
use crate::files::options::{DateOrder, DecimalMark, Role, is_among};
use crate::{Error, Result};

const UNCLEAR_ZONE: &str =
    "has an abbreviation that names no single time zone; write an offset, such as -06:00";

/// How a column's cells are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Text,
    Boolean,
    Integer(DecimalMark),
    Float(DecimalMark),
    Date(DateOrder),
    Timestamp { order: DateOrder, unit: TimeUnit, zoned: bool },
    TimeOfDay(TimeUnit),
    Duration(TimeUnit),
}

impl Kind {
    fn data_type(self) -> DataType {
        match self {
            Self::Text => DataType::Utf8,
            Self::Boolean => DataType::Boolean,
            Self::Integer(_) => DataType::Int64,
            Self::Float(_) => DataType::Float64,
            Self::Date(_) => DataType::Date32,
            Self::Timestamp { unit, zoned, .. } => DataType::Timestamp(unit, zoned.then(|| "UTC".into())),
            Self::TimeOfDay(unit) => DataType::Time64(unit),
            Self::Duration(unit) => DataType::Duration(unit),
        }
    }
}

/// The kind and the field of each column of the survey, or none for one that has neither name nor values.
pub(super) fn kinds(survey: &Survey) -> Result<Vec<Option<(Kind, Field)>>> {
    let names: Vec<_> = survey.columns.iter().map(|column| column.name.as_str()).collect();
    let options = &survey.rules.options;
    for name in options.text_columns.iter().chain(&options.numeric_columns) {
        let nearest = suggestion(name, names.iter().copied());
        // These options apply to every file of a query, so a name may well be meant for another.
        if !nearest.is_empty()
            && !names.iter().any(|column| is_among(column, std::slice::from_ref(name), &[]))
        {
            log::warn!("{} has no column {}{nearest}", survey.files[0].name, quoted(name));
        }
    }

    let evidence = || survey.columns.iter().map(|column| &column.evidence);
    let marks = consensus(evidence().filter(|all| !all.numbers.others.any()).map(|all| &all.numbers.marks));
    let orders = consensus(evidence().filter(|all| !all.dates.others.any()).map(|all| &all.dates.orders));
    let mut kinds = Vec::new();
    let mut missing = Tally::default();
    for column in &survey.columns {
        let role = if is_among(&column.name, &options.text_columns, &names) {
            Role::Text
        } else if is_among(&column.name, &options.numeric_columns, &names) {
            Role::Numeric
        } else {
            survey.hints.role(&column.name, &names)
        };
        let choice = Choice { survey, column, role, marks, orders };
        let (kind, field) = choice.with_field(match choice.kind() {
            Err(_) if role == Role::Unused => Kind::Text,
            outcome => outcome?,
        });
        if kind != Kind::Text {
            missing = missing.plus(&column.evidence.missing_words);
        }
        let holds_anything = column.evidence.values > 0 || column.evidence.missing_words.any();
        kinds.push((column.naming == Naming::Written || holds_anything).then_some((kind, field)));
    }
    if missing.any() {
        let Tally { count, place, cell } = missing;
        let file = &survey.files[place.file].name;
        log::info!(
            "{file}: read {} as missing, such as {cell} on line {}",
            counted(count, "cell"),
            place.line
        );
    }
    Ok(kinds)
}

/// The one reading that these columns vouch for, if they agree.
fn consensus<'a>(columns: impl Iterator<Item = &'a Votes>) -> Option<usize> {
    match columns.fold([false; 2], |seen, votes| [0, 1].map(|side| seen[side] || votes.only[side].any())) {
        [true, false] => Some(0),
        [false, true] => Some(1),
        _ => None,
    }
}

/// Whether so few cells differ from the rest that they are mistakes rather than categories.
fn are_strays(odd: u64, values: u64) -> bool {
    odd * 10 <= values || (odd <= 3 && odd * 2 < values)
}

struct Choice<'a> {
    survey: &'a Survey,
    column: &'a Column,
    role: Role,
    /// What the table's other columns say about the decimal mark, and about the date order.
    marks: Option<usize>,
    orders: Option<usize>,
}

impl Choice<'_> {
    fn kind(&self) -> Result<Kind> {
        let Evidence { values, booleans, numbers, dates, spans, json_text, .. } = &self.column.evidence;
        let values = *values;
        // One unit throughout is part of the column's meaning. Among other numbers it is a mistake.
        let uniform =
            !numbers.mixed_units && (numbers.with_unit.count == numbers.count || is_currency(&numbers.unit));
        let not_numbers =
            if uniform { numbers.others.clone() } else { numbers.others.plus(&numbers.with_unit) };
        let is_spelling_at_stake = numbers.decorated
            || numbers.codes.any()
            || dates.decorated
            || spans.count > 0
            || (*json_text && numbers.count > 0);
        // A month among days is no day, nor the reverse.
        let fewer = if dates.periods.count > dates.days.count { &dates.days } else { &dates.periods };
        let not_dates = dates.others.plus(fewer);

        match self.role {
            Role::Text => Ok(Kind::Text),
            Role::Numeric | Role::Target if values == 0 => Ok(Kind::Float(DecimalMark::Point)),
            Role::Time if spans.count > dates.count && spans.others.any() => {
                Err(self.stray(&spans.others, "time"))
            }
            Role::Time if spans.count > dates.count => Ok(self.span_kind(spans)),
            Role::Time if dates.unclear_zones.any() => Err(self.error(&dates.unclear_zones, UNCLEAR_ZONE)),
            Role::Time if dates.others.any() => Err(self.stray(&dates.others, "date")),
            Role::Time => self.date_kind(dates),
            _ if values == 0 => Ok(Kind::Text),
            _ if *booleans == values => Ok(Kind::Boolean),
            Role::Target if 2 * numbers.count <= values => Ok(Kind::Text),
            Role::Numeric | Role::Target if not_numbers.any() => Err(self.stray(&not_numbers, "number")),
            Role::Numeric | Role::Target => self.number_kind(numbers),
            // A column that is only carried along keeps any spelling that its type would lose.
            Role::Unused if is_spelling_at_stake => Ok(Kind::Text),
            _ if 2 * (dates.rare + dates.unclear_zones.count) > values && not_numbers.any() => {
                Ok(self.rare_date_kind(dates, &not_dates))
            }
            _ if !not_dates.any() && not_numbers.any() => self.date_kind(dates),
            _ if numbers.codes.any() && !numbers.measured => Ok(self.codes_as_text(numbers)),
            _ if !not_numbers.any() => self.number_kind(numbers),
            _ if !spans.others.any() && spans.letters < values => Ok(self.span_kind(spans)),
            _ if are_strays(not_numbers.count, values) => Err(self.stray(&not_numbers, "number")),
            _ if are_strays(not_dates.count, values) => Err(self.stray(&not_dates, "date")),
            _ if numbers.count * 4 >= values => Ok(self.mixture_as_text(&not_numbers, "number")),
            _ if dates.count * 4 >= values => Ok(self.mixture_as_text(&not_dates, "date")),
            _ if (spans.count - spans.letters) * 2 > values => {
                Ok(self.mixture_as_text(&spans.others, "time"))
            }
            _ => Ok(Kind::Text),
        }
    }

    /// The column's field, and the kind that its cells are read as in the end.
    fn with_field(&self, mut kind: Kind) -> (Kind, Field) {
        let Evidence { numbers, dates, spans, shape, untyped_missing_words, .. } = &self.column.evidence;
        let mut field = Field::new(&self.column.name, kind.data_type(), true);
        if let Some(sort) = TimeSort::of(&field).filter(|_| dates.rare > 0 || spans.count > 0) {
            Annotation::SpeltTime.put(&mut field, sort.name());
            Annotation::Shape.put(&mut field, shape.as_deref().unwrap_or_default());
            if self.survey.hints.spelt_times_as_text {
                kind = Kind::Text;
                field.set_data_type(DataType::Utf8);
            }
        }
        match kind {
            Kind::Text if *untyped_missing_words => Annotation::MissingWords.put(&mut field, "true"),
            Kind::Integer(_) | Kind::Float(_) if numbers.with_unit.any() => {
                Annotation::Unit.put(&mut field, &numbers.unit)
            }
            Kind::Integer(_)
                if self.column.naming == Naming::Index && !names_row_labels(&self.column.name) =>
            {
                Annotation::RowLabel.put(&mut field, "true");
            }
            _ => {}
        }
        (kind, field)
    }

    /// These spellings may be meant as text, so a doubt keeps them that, and is no error.
    fn rare_date_kind(&self, dates: &Dates, odd: &Tally) -> Kind {
        if dates.unclear_zones.any() {
            self.warn(&dates.unclear_zones, &format!("{UNCLEAR_ZONE}. Until then the column is text"));
            return Kind::Text;
        }
        if dates.maybe_two_years == dates.count && dates.count > 1 {
            self.warn(
                &dates.periods,
                "could be a month or two years, like all its column, so the column is text",
            );
            return Kind::Text;
        }
        if odd.any() {
            return self.mixture_as_text(odd, "date");
        }
        if dates.maybe_day_and_month.count == dates.count {
            let finding =
                format!("is read as a month and a year; if not, pass --text-columns {}", self.argument());
            log::info!("{}", self.about(&dates.maybe_day_and_month, &finding));
        }
        self.date_kind(dates).unwrap_or_else(|doubt| {
            log::warn!("{doubt}. Until then the column is text");
            Kind::Text
        })
    }

    fn span_kind(&self, spans: &Spans) -> Kind {
        if spans.long_clocks.any() {
            let finding = format!(
                "is read as hours and minutes; if it is not, pass --text-columns {}",
                self.argument()
            );
            self.warn(&spans.long_clocks, &finding);
        }
        let unit = if spans.finer_than_microseconds { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
        if spans.clocks == spans.count { Kind::TimeOfDay(unit) } else { Kind::Duration(unit) }
    }

    fn number_kind(&self, numbers: &Numbers) -> Result<Kind> {
        const MARKS: [DecimalMark; 2] = [DecimalMark::Point, DecimalMark::Comma];
        let open = &numbers.marks.open;
        let reading = match self.settle(&numbers.marks, self.marks, ["a decimal point", "a decimal comma"])? {
            Some(reading) => reading,
            None => {
                match (self.survey.files[open.place.file].delimiter, open.cell.contains(',')) {
                    // Those who write decimal commas do not put commas between cells.
                    (Some(b','), true) => {
                        self.warn(open, "is read with a thousands separator; if it is a fraction, pass --decimal-mark comma");
                        0
                    }
                    (Some(b';'), _) | (_, true) => {
                        return Err(self.error(
                        open,
                        "could have a decimal mark or a thousands separator; pass --decimal-mark point or \
                         --decimal-mark comma",
                    ));
                    }
                    (_, false) => 0,
                }
            }
        };
        if numbers.with_unit.any() {
            log::info!(
                "{}",
                self.about(&numbers.with_unit, "and the like are read as numbers, without the unit")
            );
        }
        let mark = self.survey.rules.options.decimal_mark.unwrap_or(MARKS[reading]);
        Ok(if numbers.fractional[reading] { Kind::Float(mark) } else { Kind::Integer(mark) })
    }

    fn date_kind(&self, dates: &Dates) -> Result<Kind> {
        const ORDERS: [DateOrder; 2] = [DateOrder::Dmy, DateOrder::Mdy];
        let elsewhere = if dates.undotted { self.orders } else { Some(0) };
        let Some(reading) = self.settle(&dates.orders, elsewhere, ["the day first", "the month first"])?
        else {
            return Err(self.error(
                &dates.orders.open,
                "could have the day or the month first; pass --date-order dmy or --date-order mdy",
            ));
        };
        if reading == 0 && dates.maybe_year_first.count == dates.count && dates.count > 0 {
            self.warn(
                &dates.maybe_year_first,
                "is read day first; if the year is first, pass --date-order ymd",
            );
        }
        if dates.zoned && dates.zoneless.any() {
            self.warn(&dates.zoneless, "has no time zone, unlike other cells, and is read as UTC");
        }
        let order = self.survey.rules.options.date_order.unwrap_or(ORDERS[reading]);
        let nanoseconds = dates.finer_than_microseconds && !dates.beyond_nanosecond_range;
        let unit = if nanoseconds { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
        Ok(if dates.timed { Kind::Timestamp { order, unit, zoned: dates.zoned } } else { Kind::Date(order) })
    }

    /// Which of two readings holds: by the column's own cells, else by the other columns.
    fn settle(&self, votes: &Votes, elsewhere: Option<usize>, readings: [&str; 2]) -> Result<Option<usize>> {
        match votes.only.each_ref().map(Tally::any) {
            [true, true] => {
                let rare = usize::from(votes.only[1].count <= votes.only[0].count);
                let usual = &votes.only[1 - rare];
                let problem = format!(
                    "has {}, but {} ({}, line {}) has {}; write them all one way",
                    readings[rare],
                    usual.cell,
                    self.survey.files[usual.place.file].name,
                    usual.place.line,
                    readings[1 - rare]
                );
                Err(self.error(&votes.only[rare], &problem))
            }
            [false, true] => Ok(Some(1)),
            [false, false] if votes.open.any() => Ok(elsewhere),
            _ => Ok(Some(0)),
        }
    }

    fn codes_as_text(&self, numbers: &Numbers) -> Kind {
        let finding = format!(
            "looks like a code, so the column is text; if it holds quantities, pass --numeric-columns {}",
            self.argument()
        );
        // Postcodes and the like have one length, and are no surprise.
        if numbers.lengths.is_some_and(|(shortest, longest)| shortest != longest) {
            self.warn(&numbers.codes, &finding);
        } else {
            log::info!("{}", self.about(&numbers.codes, &finding));
        }
        Kind::Text
    }

    fn mixture_as_text(&self, odd: &Tally, expected: &str) -> Kind {
        let finding = format!(
            "is not a plain {expected}, like {} of its {}, so the column is text; if they stand for missing \
             values, list them in --null-values",
            odd.count,
            counted(self.column.evidence.values, "cell"),
        );
        self.warn(odd, &finding);
        Kind::Text
    }

    fn stray(&self, odd: &Tally, expected: &str) -> Error {
        let others = match odd.count - 1 {
            0 => String::new(),
            1 => ", nor is 1 other cell".into(),
            more => format!(", nor are {more} other cells"),
        };
        let as_text = match self.role {
            Role::Used | Role::Target => {
                format!(", or keep the column as text with --text-columns {}", self.argument())
            }
            _ => String::new(),
        };
        let problem = format!(
            "is not a {expected}{others}; correct it, list it in --null-values if it means \"missing\", leave \
             the row out with --skip-lines {}{as_text}",
            odd.place.line
        );
        self.error(odd, &problem)
    }

    /// The column's name as it would be typed in a shell.
    fn argument(&self) -> String {
        let name = &self.column.name;
        if name.chars().all(|character| character.is_alphanumeric() || "_-.".contains(character)) {
            name.clone()
        } else {
            format!("{name:?}")
        }
    }

    fn about(&self, cells: &Tally, finding: &str) -> String {
        let file = &self.survey.files[cells.place.file].name;
        format!(
            "{file}: line {}, column {}: {} {finding}",
            cells.place.line,
            quoted(&self.column.name),
            cells.cell
        )
    }

    fn error(&self, cells: &Tally, problem: &str) -> Error {
        Error::input(self.about(cells, problem))
    }

    fn warn(&self, cells: &Tally, finding: &str) {
        if self.role != Role::Unused {
            log::warn!("{}", self.about(cells, finding));
        }
    }
}
