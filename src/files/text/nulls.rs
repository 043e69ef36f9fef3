//! The values that the user declared to mean "no value".

use crate::files::cells::number::{self, Value};
use crate::files::options::DecimalMark;

pub(super) struct NullValues {
    spellings: Vec<String>,
    numbers: Vec<Value>,
}

impl NullValues {
    pub(super) fn new(declared: &[String]) -> Self {
        let spellings: Vec<String> = declared.iter().map(|null| null.trim().into()).collect();
        let numbers = spellings.iter().filter_map(|null| number::parse(null, DecimalMark::Point));
        let numbers =
            numbers.filter(|number| number.plain && !number.code).map(|number| number.value).collect();
        Self { spellings, numbers }
    }

    /// Whether trimmed text is one of them, whichever decimal mark its column has.
    #[inline]
    pub(super) fn has_text(&self, text: &str) -> bool {
        !self.spellings.is_empty() && self.find_text(text)
    }

    fn find_text(&self, text: &str) -> bool {
        if self.spellings.iter().any(|null| null == text) {
            return true;
        }
        if self.numbers.is_empty() {
            return false;
        }
        let readings = [DecimalMark::Point, DecimalMark::Comma].map(|mark| number::parse(text, mark));
        let mut readings = readings.iter().flatten().peekable();
        readings.peek().is_some()
            && readings.all(|number| number.plain && !number.code && self.has(number.value))
    }

    pub(super) fn has(&self, value: Value) -> bool {
        self.numbers.iter().any(|null| match (*null, value) {
            (Value::Integer(null), Value::Integer(value)) => null == value,
            _ => null.as_f64() == value.as_f64(),
        })
    }
}
