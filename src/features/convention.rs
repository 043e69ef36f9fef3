//! How a column's values are meant, where the same numbers can mean different things.

use datafusion::arrow::datatypes::Field;
use serde::{Deserialize, Serialize};

use crate::files::{Annotation, TimeSort, quoted};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Convention {
    Plain,
    /// What its file wrote beside each number.
    Unit(String),
    Time(TimeSort),
}

impl Convention {
    pub(crate) fn of(field: &Field) -> Self {
        match (TimeSort::of(field), Annotation::Unit.value(field)) {
            (Some(sort), _) => Self::Time(sort),
            (None, Some(unit)) => Self::Unit(unit.into()),
            (None, None) => Self::Plain,
        }
    }

    /// What is wrong with scoring `now` where training had this.
    pub(super) fn change_to(&self, now: &Self) -> Option<String> {
        use TimeSort::{Local, Span, Zoned};
        Some(match (self, now) {
            _ if self == now => return None,
            (Self::Time(Zoned), Self::Time(Local)) => {
                "no time zone, unlike in training, and so read as UTC".into()
            }
            (Self::Time(Local), Self::Time(Zoned)) => {
                "a time zone, unlike in training, and so converted to UTC".into()
            }
            (Self::Time(Span), Self::Time(_)) => {
                "a date, where training had times of day or durations".into()
            }
            (Self::Time(_), Self::Time(_)) => "a time of day or a duration, where training had dates".into(),
            (Self::Unit(then), Self::Unit(now)) => {
                format!("the unit {}, where training had {}", quoted(now), quoted(then))
            }
            // `$5` is saved as 5, but 5% often as 0.05.
            (Self::Unit(unit), Self::Plain) if unit == "%" => {
                "no percent sign, where training read 5% as 5".into()
            }
            (Self::Plain, Self::Unit(unit)) if unit == "%" => {
                "a percent sign, unlike in training, so that 5% is 5".into()
            }
            _ => return None,
        })
    }
}
